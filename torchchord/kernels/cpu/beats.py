"""The beat tracker's recurrence. The reference is in ``features.beats``."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import jit


@jit
def best_chains(
    strength: np.ndarray, costs: np.ndarray, nearest: int
) -> tuple[np.ndarray, np.ndarray]:
    (batch, size), gaps = strength.shape, costs.shape[1]
    farthest = nearest + gaps - 1
    totals, previous = np.empty_like(strength), np.empty((batch, size), np.int64)
    for song in range(batch):
        line, cost = np.zeros(farthest + size, strength.dtype), costs[song]
        for t in range(size):
            window = line[t:]
            best, choice = window[0] - cost[0], 0
            for k in range(1, gaps):
                if window[k] - cost[k] > best:
                    best, choice = window[k] - cost[k], k
            totals[song, t] = line[farthest + t] = best + strength[song, t]
            previous[song, t] = t - farthest + choice
    return totals, previous
