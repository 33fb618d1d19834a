"""The constant-Q spectrum, with no window copied. The reference is in ``features.cqt``."""

from __future__ import annotations

import math

import numpy as np

from torchchord.kernels.cpu.jit import jit
from torchchord.kernels.cpu.lanes import LANES, aligned_rows
from torchchord.kernels.cpu.matrices import COLUMNS, ROWS, product

#: Frames whose samples stay in the cache while every bin passes over them.
_FRAMES = 32
#: The bins in one product, which has a real and an imaginary column for each.
_BINS = COLUMNS // 2


@jit
def _halved(samples: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Filters to half the rate. Even and odd samples are split, so that the loop vectorises."""
    size, taps = len(matrix), matrix[:, 0]
    out = np.zeros((len(samples) // size - 1) * (size // 2), samples.dtype)
    phase = np.empty(2048 + size, samples.dtype)
    for start in range(0, len(out), 2048):
        part, source = out[start : start + 2048], samples[2 * start :]
        for odd in range(2):
            for i in range(len(part) + size // 2):
                phase[i] = source[2 * i + odd]
            for k in range(size // 2):
                tap, shifted = taps[2 * k + odd], phase[k:]
                if abs(tap) > 1e-12:  # every other tap of a half-band filter is 0
                    for i in range(len(part)):
                        part[i] += tap * shifted[i]
    return out


@jit
def _trimmed(kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(window, 2 * bins) as (groups, window, COLUMNS), and the span in which a group is not 0.

    The first row is subtracted, which leaves zeros outside each kernel. ``_octave`` adds it back.
    """
    window, bins = kernels.shape[0], kernels.shape[1] // 2
    count = -(-bins // _BINS)
    groups = aligned_rows(count * window * COLUMNS // LANES).reshape(count, window, COLUMNS)
    groups[:] = 0
    spans = np.zeros((count, 2), np.int64)
    for k in range(2 * bins):
        group, column = k % bins // _BINS, k % bins % _BINS + k // bins * _BINS
        for i in range(window):
            groups[group, i, column] = kernels[i, k] - kernels[0, k]
    for group in range(count):
        first, stop = 0, window
        while first < stop and not groups[group, first].any():
            first += 1
        while stop > first and not groups[group, stop - 1].any():
            stop -= 1
        spans[group, 0], spans[group, 1] = first, stop
    return groups, spans


@jit
def _octave(samples: np.ndarray, kernels: np.ndarray, step: int, out: np.ndarray) -> None:
    """Fills (frames, bins), for at least ``ROWS`` frames."""
    (count, bins), window = out.shape, len(kernels)
    (groups, spans), starts = _trimmed(kernels), np.arange(window) * COLUMNS
    parts, sums = np.empty((_FRAMES, COLUMNS), np.float32), np.empty(_FRAMES, np.float32)
    for block in range(0, count, _FRAMES):
        first = min(block, count - ROWS)
        frames = min(_FRAMES, count - first)
        for t in range(frames):
            total, at = np.float32(0), np.uint64((first + t) * step)
            for i in range(np.uint64(window)):
                total += samples[at + i]
            sums[t] = total
        for group, (start, stop) in enumerate(spans):
            windows, taps = (
                (samples, first * step + start, step),
                (groups[group], 0, starts[start:stop]),
            )
            product(windows, taps, (parts, 0, COLUMNS), frames, COLUMNS)
            for t in range(frames):
                for k in range(group * _BINS, min(bins, (group + 1) * _BINS)):
                    real = parts[t, k - group * _BINS] + kernels[0, k] * sums[t]
                    imaginary = parts[t, k - (group - 1) * _BINS] + kernels[0, bins + k] * sums[t]
                    out[first + t, k] = math.sqrt(
                        real * real + imaginary * imaginary + np.float32(1e-24)
                    )


def constant_q(
    samples: np.ndarray,
    kernels: np.ndarray,
    halving: np.ndarray,
    offset: int,
    step: int,
    count: int,
) -> np.ndarray | None:
    octaves, bins = len(kernels), kernels.shape[2] // 2
    if step % 2 ** (octaves - 1) or count < ROWS or samples.dtype != np.float32:
        return None
    out = np.empty((len(samples), count, octaves * bins), samples.dtype)
    for song in range(len(samples)):
        line = samples[song]
        for halvings in range(octaves):
            line = _halved(line, halving) if halvings else line
            below = octaves - 1 - halvings
            columns = out[song, :, below * bins : (below + 1) * bins]
            _octave(line[(2**below - 1) * offset :], kernels[halvings], step >> halvings, columns)
    return out
