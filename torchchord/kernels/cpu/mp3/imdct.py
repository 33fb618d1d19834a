"""From a granule's spectrum to its subbands' samples (2.4.3.4.10)."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.mp3.side_information import SHORT

#: Lines in a subband, and its samples in a granule.
SLOTS = 18
_CI = np.array([-0.6, -0.535, -0.33, -0.185, -0.095, -0.041, -0.0142, -0.0037])
_CS, _CA = (np.array([_CI**0, _CI]) / np.sqrt(1 + _CI**2)).astype(np.float32)


def _basis(size: int) -> np.ndarray:
    """(size / 2 lines, size samples)."""
    time, line = np.arange(size), np.arange(size // 2)[:, None]
    return np.cos(np.pi / (2 * size) * (2 * time + 1 + size // 2) * (2 * line + 1))


def _matrices() -> np.ndarray:
    """(``block_type``, lines, samples) with the windows, and a few zeros to fill a vector."""
    long, short = (np.sin(np.pi / size * (np.arange(size) + 0.5)) for size in (36, 12))
    start = np.r_[long[:18], np.ones(6), short[6:], np.zeros(6)]
    matrices = np.zeros((4, SLOTS, 40), np.float32)
    matrices[[0, 1, 3], :, :36] = _basis(36) * np.array([long, start, start[::-1]])[:, None]
    for window in range(3):
        matrices[SHORT, window::3, 6 + 6 * window : 18 + 6 * window] = _basis(12) * short
    return matrices


MATRICES = _matrices()


@inline
def _reduce_aliases(spectrum: np.ndarray, subbands: int) -> None:
    """Undo aliasing between the subbands that are read. The last one's upper half stays wrong."""
    for edge in range(SLOTS, SLOTS * subbands, SLOTS):
        for i in range(8):
            below, above = spectrum[edge - 1 - i], spectrum[edge + i]
            spectrum[edge - 1 - i] = below * _CS[i] - above * _CA[i]
            spectrum[edge + i] = above * _CS[i] + below * _CA[i]


@jit
def add_samples(
    spectrum: np.ndarray, block_type: int, matrices: np.ndarray, samples: np.ndarray, first: int
) -> None:
    """Overlap and add to (subbands, time) ``samples`` from time ``first`` on. A slice bounds it.

    The spectrum has the lines of all 32 subbands. ``matrices`` is ``MATRICES``: numba vectorises
    the loop over its columns only if it does not know their number.
    """
    if block_type != SHORT:
        _reduce_aliases(spectrum, len(samples))
    rows = matrices[block_type]
    for subband in range(len(samples)):
        out, lines = samples[subband, first : first + rows.shape[1]], spectrum[SLOTS * subband :]
        for k in range(0, SLOTS, 6):
            a, b, c, d, e, f = (
                lines[k],
                lines[k + 1],
                lines[k + 2],
                lines[k + 3],
                lines[k + 4],
                lines[k + 5],
            )
            for time in range(len(out)):
                low = a * rows[k, time] + b * rows[k + 1, time] + c * rows[k + 2, time]
                out[time] += (
                    low + d * rows[k + 3, time] + e * rows[k + 4, time] + f * rows[k + 5, time]
                )
