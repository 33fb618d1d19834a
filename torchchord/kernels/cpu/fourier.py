"""Window, FFT and log-frequency map in one pass. The reference is in ``features.notes``.

Eight frames are transformed side by side, one in each lane, so no step needs a shuffle. A real
signal is taken as half as many complex numbers, whose parts are the rows ``2 k`` and ``2 k + 1``.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.lanes import LANES, load, spread, sqrt, store


@functools.cache
def _tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    """(size, 2) parts of ``exp(-2 pi i k / size)``, and where ``_transform`` leaves each bin."""
    turns = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    places = np.arange(size // 2).reshape([2] * (size.bit_length() - 2)).T.ravel()
    return turns.view(np.float32).reshape(size, 2), np.append(places, 0)


@inline
def _at(z: np.ndarray, k: int) -> tuple[Any, Any]:
    return load(z, 2 * k), load(z, 2 * k + 1)


@inline
def _put(z: np.ndarray, k: int, real: Any, imaginary: Any) -> None:
    store(z, 2 * k, real)
    store(z, 2 * k + 1, imaginary)


@inline
def _put_turned(
    z: np.ndarray, k: int, real: Any, imaginary: Any, turns: np.ndarray, turn: int
) -> None:
    cos, sin = spread(turns[np.uint64(turn), 0]), spread(turns[np.uint64(turn), 1])
    _put(z, k, real * cos - imaginary * sin, real * sin + imaginary * cos)


@jit
def _transform(z: np.ndarray, turns: np.ndarray) -> None:
    """A complex FFT in place, by decimation in frequency, two halvings at a time."""
    count = span = len(z) // 2
    while span >= 4:
        quarter, step = span // 4, len(turns) // span
        for first in range(0, count, span):
            for j in range(quarter):
                a, b = first + j, first + j + quarter
                c, d = a + 2 * quarter, b + 2 * quarter
                (ar, ai), (br, bi), (cr, ci), (dr, di) = _at(z, a), _at(z, b), _at(z, c), _at(z, d)
                ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                _put(z, a, ar + br, ai + bi)
                _put_turned(z, b, ar - br, ai - bi, turns, 2 * j * step)
                _put_turned(z, c, cr + di, ci - dr, turns, j * step)
                _put_turned(z, d, cr - di, ci + dr, turns, 3 * j * step)
        span = quarter
    for a in range(0, count if span == 2 else 0, 2):
        (ar, ai), (br, bi) = _at(z, a), _at(z, a + 1)
        _put(z, a, ar + br, ai + bi)
        _put(z, a + 1, ar - br, ai - bi)


@inline
def _sizes(z: np.ndarray, turns: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> None:
    """Of the real signal's lowest bins, from the spectra of its even and of its odd samples."""
    for k in range(len(sizes)):
        (ar, ai), (br, bi) = _at(z, places[k]), _at(z, places[len(places) - 1 - k])
        cos, sin = spread(turns[k, 0]), spread(turns[k, 1])
        real = ar + br + cos * (ai + bi) + sin * (ar - br)
        imaginary = ai - bi - cos * (ar - br) + sin * (ai + bi)
        store(sizes, k, sqrt((real * real + imaginary * imaginary) * spread(0.25) + spread(1e-24)))


@inline
def _rows(count: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row lies across two."""
    room = np.zeros((count + 2) * LANES, np.float32)
    return room[np.int64(-room.ctypes.data % 64) // 4 :][: count * LANES].reshape(count, LANES)


@jit
def _log_spectra(
    samples: np.ndarray,
    window: np.ndarray,
    matrix: np.ndarray,
    spans: np.ndarray,
    step: int,
    centred: bool,
    tables: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """One song's (count, bins). Each lane takes an eighth of the frames, one after another."""
    each, size = -(-len(out) // LANES), len(window)
    lanes, z, sizes, bins = (
        _rows((each - 1) * step + size),
        _rows(size),
        _rows(matrix.shape[1]),
        _rows(len(matrix)),
    )
    for first in range(0, len(lanes), 256):  # in pieces that stay in the cache
        for lane in range(LANES):
            own, column = samples[lane * each * step + first :], lanes[first : first + 256, lane]
            for i in range(min(len(own), len(column))):
                column[i] = own[i]
    for frame in range(each):
        start, mean = frame * step, spread(0)
        for i in range(0, size if centred else 0, 64):
            mean = mean + load(lanes, start + i) * spread(64 / size)
        for i in range(size):
            store(z, i, (load(lanes, start + i) - mean) * spread(window[i]))
        _transform(z, tables[0])
        _sizes(z, tables[0], tables[1], sizes)
        for row in range(len(matrix)):
            total = spread(0)
            for k in range(np.uint64(spans[row, 0]), np.uint64(spans[row, 1])):
                total = total + load(sizes, k) * spread(matrix[row, k])
            store(bins, row, total)
        for lane, time in enumerate(range(frame, len(out), each)):
            for row in range(len(matrix)):
                out[time, row] = bins[row, lane]


def log_spectrogram(
    samples: np.ndarray,
    window: np.ndarray,
    matrix: np.ndarray,
    spans: np.ndarray,
    step: int,
    count: int,
    centred: bool,
) -> np.ndarray | None:
    if samples.dtype != np.float32:
        return None
    out = np.empty((len(samples), count, len(matrix)), np.float32)
    for song, spectra in zip(samples, out, strict=True):
        _log_spectra(song, window, matrix, spans, step, centred, _tables(len(window)), spectra)
    return out
