"""Window, FFT and bands in one pass. The references are in ``features.notes`` and ``.onsets``.

Eight frames are transformed side by side, one in each lane, so no step needs a shuffle. A real
signal is taken as half as many complex numbers, whose parts are the rows ``2 k`` and ``2 k + 1``.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.lanes import LANES, aligned_rows, load, spread, sqrt, store
from torchchord.kernels.cpu.matrices import transpose


@functools.cache
def _tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    """(size, 2) parts of ``exp(-2 pi i k / size)``, and the place of each bin after the FFT."""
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


@inline
def _butterfly(
    z: np.ndarray, k: int, quarter: int, four: Any, turns: np.ndarray, turn: int
) -> None:
    """Two halvings by decimation in frequency. The results lie ``quarter`` apart from ``k`` on."""
    (ar, ai), (br, bi), (cr, ci), (dr, di) = four
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    _put(z, k, ar + br, ai + bi)
    _put_turned(z, k + quarter, ar - br, ai - bi, turns, 2 * turn)
    _put_turned(z, k + 2 * quarter, cr + di, ci - dr, turns, turn)
    _put_turned(z, k + 3 * quarter, cr - di, ci + dr, turns, 3 * turn)


@inline
def _transform(z: np.ndarray, start: int, count: int, turns: np.ndarray) -> None:
    """A complex FFT in place, of ``count`` numbers from ``start`` on."""
    span = count
    while span >= 4:
        q, step = span // 4, len(turns) // span
        for first in range(start, start + count, span):
            for j in range(q):
                k = first + j
                four = _at(z, k), _at(z, k + q), _at(z, k + 2 * q), _at(z, k + 3 * q)
                _butterfly(z, k, q, four, turns, j * step)
        span = q
    # An odd power of two leaves one last halving.
    for a in range(start, start + count if span == 2 else 0, 2):
        (ar, ai), (br, bi) = _at(z, a), _at(z, a + 1)
        _put(z, a, ar + br, ai + bi)
        _put(z, a + 1, ar - br, ai - bi)


@inline
def _windowed(lanes: np.ndarray, start: int, mean: Any, window: np.ndarray, k: int) -> Any:
    even, odd = load(lanes, start + 2 * k) - mean, load(lanes, start + 2 * k + 1) - mean
    return even * spread(window[np.uint64(2 * k)]), odd * spread(window[np.uint64(2 * k + 1)])


@jit
def _spectrum(
    lanes: np.ndarray,
    start: int,
    window: np.ndarray,
    centred: bool,
    turns: np.ndarray,
    z: np.ndarray,
) -> None:
    """Eight windows' FFTs, in bit-reversed order. It works by quarters, to stay in the cache."""
    mean, q = spread(0), len(window) // 8
    for i in range(0, len(window) if centred else 0, 64):
        mean = mean + load(lanes, start + i) * spread(64 / len(window))
    for k in range(q):
        four = (
            _windowed(lanes, start, mean, window, k),
            _windowed(lanes, start, mean, window, k + q),
            _windowed(lanes, start, mean, window, k + 2 * q),
            _windowed(lanes, start, mean, window, k + 3 * q),
        )
        _butterfly(z, k, q, four, turns, 2 * k)
    for quarter in range(4):
        _transform(z, quarter * q, q, turns)


@inline
def _power(z: np.ndarray, turns: np.ndarray, places: np.ndarray, k: int) -> Any:
    """Of the real signal's bin ``k``, from the spectra of its even and of its odd samples."""
    (ar, ai), (br, bi) = _at(z, places[k]), _at(z, places[len(places) - 1 - k])
    cos, sin = spread(turns[k, 0]), spread(turns[k, 1])
    real = ar + br + cos * (ai + bi) + sin * (ar - br)
    imaginary = ai - bi - cos * (ar - br) + sin * (ai + bi)
    return (real * real + imaginary * imaginary) * spread(0.25)


@jit
def _bands(
    samples: np.ndarray,
    window: np.ndarray,
    matrix: np.ndarray,
    spans: np.ndarray,
    step: int,
    centred: bool,
    of_power: bool,
    tables: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """One song's (frames, bins). Each lane takes an eighth of the frames, one after another."""
    each, (turns, places) = len(out) // LANES, tables
    lanes, z = aligned_rows((each - 1) * step + len(window)), aligned_rows(len(window))
    magnitudes, bins = aligned_rows(matrix.shape[1]), aligned_rows(len(matrix))
    transpose((samples, 0, each * step), (lanes, 0, LANES), LANES, len(lanes))
    for frame in range(each):
        _spectrum(lanes, frame * step, window, centred, turns, z)
        for k in range(len(magnitudes)):
            power = _power(z, turns, places, k)
            store(magnitudes, k, power if of_power else sqrt(power + spread(1e-24)))
        for row in range(len(matrix)):
            total = spread(0)
            for k in range(np.uint64(spans[row, 0]), np.uint64(spans[row, 1])):
                total = total + load(magnitudes, k) * spread(matrix[row, k])
            store(bins, row, total)
        transpose((bins, 0, LANES), (out, frame * len(bins), each * len(bins)), len(bins), LANES)


def log_spectrogram(
    samples: np.ndarray,
    window: np.ndarray,
    matrix: np.ndarray,
    spans: np.ndarray,
    step: int,
    count: int,
    centred: bool,
    of_power: bool = False,
) -> np.ndarray | None:
    if samples.dtype != np.float32 or len(matrix) < LANES:
        return None
    frames, tables = count + -count % LANES, _tables(len(window))
    if (missing := (frames - 1) * step + len(window) - samples.shape[1]) > 0:
        samples = np.pad(samples, ((0, 0), (0, missing)))
    out = np.empty((len(samples), frames, len(matrix)), np.float32)
    for song, spectra in zip(samples, out, strict=True):
        _bands(song, window, matrix, spans, step, centred, of_power, tables, spectra)
    return np.ascontiguousarray(out[:, :count])


def mel_power(
    samples: np.ndarray, window: np.ndarray, mel: np.ndarray, start: int, step: int, count: int
) -> np.ndarray | None:
    from_start, bands = np.ascontiguousarray(samples[:, start:]), mel.T.copy()
    firsts, used = (bands > 0).argmax(1), (bands > 0).sum(1)  # A triangle has no gaps.
    spans = np.column_stack([firsts, firsts + used])
    return log_spectrogram(from_start, window, bands, spans, step, count, False, of_power=True)
