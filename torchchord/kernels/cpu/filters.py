"""The running median. The reference is in ``temporal.filters``."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import jit


@jit
def window_medians(values: np.ndarray, width: int) -> np.ndarray:
    """Each feature's window is kept sorted. One value leaves and one enters, with no branch."""
    batch, time, features = values.shape
    out = np.empty((batch, time - width + 1, features), values.dtype)
    ranked = np.empty((width + 1, features), values.dtype)
    below = np.empty(features, values.dtype)
    for song in range(batch):
        ranked[:] = np.inf
        for t in range(time):
            entering, leaving = values[song, t], values[song, max(t - width, 0)]
            limit = np.inf if t < width else -np.inf  # nothing leaves a window that is filling
            below[:] = -np.inf
            for rank in range(width):
                row, above = ranked[rank], ranked[rank + 1]
                for f in range(features):
                    here, higher = row[f], above[f]
                    kept = here if (here < leaving[f]) | (here < limit) else higher
                    raised = entering[f] if entering[f] > below[f] else below[f]
                    row[f], below[f] = (raised if raised < kept else kept), kept
            if t >= width - 1:
                for f in range(features):
                    out[song, t - width + 1, f] = ranked[width // 2, f]
    return out
