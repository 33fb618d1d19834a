"""From a granule's spectrum to its subbands' samples (2.4.3.4.10)."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit_in_place
from torchchord.kernels.cpu.lanes import load_at, spread, store_at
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
    """(``block_type``, odd subband or not, lines, samples), with the windows.

    Odd subbands have every other sample negated, which undoes their frequency inversion.
    """
    long, short = (np.sin(np.pi / size * (np.arange(size) + 0.5)) for size in (36, 12))
    start = np.r_[long[:18], np.ones(6), short[6:], np.zeros(6)]
    matrices = np.zeros((4, SLOTS, 36))
    matrices[[0, 1, 3]] = _basis(36) * np.array([long, start, start[::-1]])[:, None]
    for window in range(3):
        matrices[SHORT, window::3, 6 + 6 * window : 18 + 6 * window] = _basis(12) * short
    return np.stack([matrices, matrices * (-1) ** np.arange(36)], 1).astype(np.float32)


_MATRICES = _matrices()


@inline
def _reduce_aliases(spectrum: np.ndarray, subbands: int) -> None:
    """Undo aliasing between the subbands that are read. The last one's upper half stays wrong."""
    for edge in range(SLOTS, SLOTS * subbands, SLOTS):
        for i in range(8):
            below, above = spectrum[edge - 1 - i], spectrum[edge + i]
            spectrum[edge - 1 - i] = below * _CS[i] - above * _CA[i]
            spectrum[edge + i] = above * _CS[i] + below * _CA[i]


@jit_in_place
def add_samples(spectrum: np.ndarray, block_type: int, samples: np.ndarray, first: int) -> None:
    """Overlap and add to (subbands, time) ``samples``, which must have 36 from time ``first`` on.

    The spectrum has the lines of all 32 subbands. The 36 samples take five vectors of eight, so the
    last vector overlaps the fourth.
    """
    if block_type != SHORT:
        _reduce_aliases(spectrum, len(samples))
    for subband in range(len(samples)):
        matrix, at = _MATRICES[block_type, subband % 2], subband * samples.shape[1] + first
        a, b, c = load_at(samples, at), load_at(samples, at + 8), load_at(samples, at + 16)
        d, e = load_at(samples, at + 24), load_at(samples, at + 28)
        for k in range(SLOTS):
            line, row = spread(spectrum[SLOTS * subband + k]), 36 * k
            a, b = a + line * load_at(matrix, row), b + line * load_at(matrix, row + 8)
            c, d = c + line * load_at(matrix, row + 16), d + line * load_at(matrix, row + 24)
            e = e + line * load_at(matrix, row + 28)
        for offset, sums in (0, a), (8, b), (16, c), (24, d), (28, e):
            store_at(samples, at + offset, sums)
