"""The constant-Q spectrum, with no window copied. The reference is in ``features.cqt``."""

from __future__ import annotations

import math

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit

#: Frames whose samples stay in the first-level cache while every bin passes over them.
_FRAMES = 16
#: A multiple of this many taps leaves a vectorised loop no remainder.
_LANES = 16


@jit
def _halved(samples: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Even and odd samples are set apart, so that the loop over outputs vectorises."""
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
def _trimmed(kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(window, 2 * bins) as rows less a constant, those constants, and where each bin is not 0.

    Outside its own length a kernel is only the mean that was taken off it.
    """
    window, bins = kernels.shape[0], kernels.shape[1] // 2
    constants, spans = kernels[0].copy(), np.empty((bins, 2), np.uint64)
    rows = np.ascontiguousarray((kernels - constants).T)
    for k in range(bins):
        first, stop = 0, window
        while first < stop and rows[k, first] == 0 and rows[bins + k, first] == 0:
            first += 1
        while stop > first and rows[k, stop - 1] == 0 and rows[bins + k, stop - 1] == 0:
            stop -= 1
        length = min(-((first - stop) // _LANES) * _LANES, window)
        spans[k, 0], spans[k, 1] = min(first, window - length), length
    return rows, constants, spans


@inline
def _size(real: float, imaginary: float) -> float:
    return math.sqrt(real * real + imaginary * imaginary + np.float32(1e-24))


@jit
def _octave(samples: np.ndarray, kernels: np.ndarray, step: int, out: np.ndarray) -> None:
    """Fills (frames, bins). Four frames at a time share each load of a kernel."""
    (count, bins), window, zero = out.shape, len(kernels), samples.dtype.type(0)
    rows, constants, spans = _trimmed(kernels)
    sums, starts = np.empty(_FRAMES, samples.dtype), np.empty(_FRAMES, np.uint64)
    for base in range(0, count, _FRAMES):
        for j in range(_FRAMES):
            starts[j], total = min(base + j, count - 1) * step, zero
            for i in range(np.uint64(window)):
                total += samples[starts[j] + i]
            sums[j] = total
        for k in range(bins):
            first, length = spans[k, 0], spans[k, 1]
            for j in range(0, min(_FRAMES, count - base), 4):
                p, q = starts[j] + first, starts[j + 1] + first
                r, s = starts[j + 2] + first, starts[j + 3] + first
                a = b = c = d = e = f = g = h = zero
                for i in range(length):
                    real, imaginary = rows[k, first + i], rows[bins + k, first + i]
                    a, b = a + real * samples[p + i], b + imaginary * samples[p + i]
                    c, d = c + real * samples[q + i], d + imaginary * samples[q + i]
                    e, f = e + real * samples[r + i], f + imaginary * samples[r + i]
                    g, h = g + real * samples[s + i], h + imaginary * samples[s + i]
                real, imaginary, t, last = constants[k], constants[bins + k], base + j, count - 1
                out[t, k] = _size(a + real * sums[j], b + imaginary * sums[j])
                out[min(t + 1, last), k] = _size(
                    c + real * sums[j + 1], d + imaginary * sums[j + 1]
                )
                out[min(t + 2, last), k] = _size(
                    e + real * sums[j + 2], f + imaginary * sums[j + 2]
                )
                out[min(t + 3, last), k] = _size(
                    g + real * sums[j + 3], h + imaginary * sums[j + 3]
                )


@jit
def constant_q(
    samples: np.ndarray,
    kernels: np.ndarray,
    halving: np.ndarray,
    offset: int,
    step: int,
    count: int,
) -> np.ndarray | None:
    octaves, bins = len(kernels), kernels.shape[2] // 2
    if step % 2 ** (octaves - 1):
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
