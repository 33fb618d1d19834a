"""The NNLS front end's whitening, one frame at a time while it is in the cache.

The reference is in ``features.notes``.
"""

from __future__ import annotations

import math

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit

#: Bins to each side of the running mean's centre.
_REACH = 9


@inline
def _running_mean(values: np.ndarray, window: np.ndarray, out: np.ndarray) -> None:
    inner = out[_REACH:-_REACH]
    for i in range(len(inner)):
        total = values.dtype.type(0)
        for k in range(2 * _REACH + 1):
            total += window[k] * values[i + k]
        inner[i] = total
    for i in range(_REACH):
        out[i], out[-1 - i] = inner[0], inner[-1]


@jit
def whitened(
    spectrum: np.ndarray, shift: np.ndarray, bandwidths: np.ndarray, running_mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    batch, time, bins = spectrum.shape
    number, out = spectrum.dtype.type, np.empty_like(spectrum)
    at_notes = np.empty((batch, time, bins // 3 - 1), spectrum.dtype)
    window = running_mean[: 2 * _REACH + 1, 0].copy()
    moved = np.empty(bins + 1, spectrum.dtype)
    tuned, mean = np.empty(bins, spectrum.dtype), np.empty(bins, spectrum.dtype)
    for song in range(batch):
        for t in range(time):
            below = math.floor(shift[song, t]) if math.isfinite(shift[song, t]) else 0
            fraction = number(shift[song, t] - below)
            frame, excess, peak, power = spectrum[song, t], out[song, t], number(0), number(0)
            for i in range(bins + 1):
                moved[i] = frame[min(max(i + below, 0), bins - 1)]
            for i in range(bins):
                peak = frame[i] if frame[i] > peak else peak
            scale = number(1 / (peak + 1e-12))
            for i in range(bins):
                tuned[i] = (moved[i] + fraction * (moved[i + 1] - moved[i])) * scale
                power += tuned[i] * tuned[i] * bandwidths[i]
            for note in range(at_notes.shape[2]):
                low, high = moved[3 * note + 3], moved[3 * note + 4]
                at_notes[song, t, note] = low + fraction * (high - low)
            rumble, slope = 0.0, 2 / (0.01 * power + 1e-12)
            for i in range(bins):
                rumble += tuned[i] * tuned[i] * bandwidths[i]
                if rumble * slope >= 2.5:
                    break
                tuned[i] *= max(rumble * slope - 1.5, 0.0)
            _running_mean(tuned, window, mean)
            for i in range(bins):
                excess[i] = tuned[i] - mean[i]
                tuned[i] = excess[i] * excess[i]
            _running_mean(tuned, window, mean)
            for i in range(bins):
                positive = number(0) if excess[i] < 0 else excess[i]
                excess[i] = positive / math.sqrt(mean[i] + number(1e-8))
    return out, at_notes
