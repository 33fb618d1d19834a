"""From decoded samples to downsampled ones in one pass. The reference is ``dsp.downsampling``."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit

#: Mono samples made at once, which stay in the first-level cache until they are filtered.
_CHUNK = 4096


@inline
def _mix(
    left: np.ndarray, right: np.ndarray, interleaved: bool, weights: np.ndarray, out: np.ndarray
) -> np.float32:
    level, first, second = np.float32(0), weights[0], weights[1]
    if interleaved and left.itemsize == 2:
        # Shifts are faster than shuffles. A 16-bit sample is never absurd, so the level stays 0.
        pairs = left.view(np.int32)
        for i in range(len(out)):
            low, high = np.int16(pairs[i]), np.int32(pairs[i] >> 16)
            out[i] = first * np.float32(low) + second * np.float32(high)
    elif interleaved:
        for i in range(len(out)):
            out[i] = first * np.float32(left[2 * i]) + second * np.float32(left[2 * i + 1])
            level += abs(out[i])
    else:
        for i in range(len(out)):
            out[i] = first * np.float32(left[i]) + second * np.float32(right[i])
            level += abs(out[i])
    return level


@inline
def strided_sums(mono: np.ndarray, taps: np.ndarray, factor: int, out: np.ndarray) -> None:
    """``out[j] = taps @ mono[j * factor:]``, for a multiple of eight outputs.

    Eight outputs share each load of the taps. Unsigned indices vectorise.
    """
    step = np.uint64(factor)
    for j in range(0, len(out), 8):
        a = b = c = d = e = f = g = h = np.float32(0)
        start = np.uint64(j * factor)
        for k in range(np.uint64(len(taps))):
            tap, at = taps[k], start + k
            a += tap * mono[at]
            b += tap * mono[at + step]
            c += tap * mono[at + np.uint64(2) * step]
            d += tap * mono[at + np.uint64(3) * step]
            e += tap * mono[at + np.uint64(4) * step]
            f += tap * mono[at + np.uint64(5) * step]
            g += tap * mono[at + np.uint64(6) * step]
            h += tap * mono[at + np.uint64(7) * step]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d
        out[j + 4], out[j + 5], out[j + 6], out[j + 7] = e, f, g, h


@jit
def mix_and_decimate(
    tail: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    interleaved: bool,
    weights: np.ndarray,
    taps: np.ndarray,
    factor: int,
    out: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Filter ``tail`` and then the weighted sum of two channels into ``out``.

    If ``interleaved``, ``left`` holds both. ``len(taps)`` must be a multiple of ``8 * factor``.
    Returns the new tail, and the sum of the mix's magnitudes, which shows any absurd sample.
    """
    size, stride = len(taps), 2 if interleaved else 1
    count = len(left) // stride
    mono = np.empty(_CHUNK + 2 * size, np.float32)
    held, done, level = len(tail), 0, 0.0
    for i in range(held):
        mono[i] = tail[i]
    for start in range(0, count, _CHUNK):
        fresh = mono[held : held + min(_CHUNK, count - start)]
        level += _mix(left[stride * start :], right[start:], interleaved, weights, fresh)
        held += len(fresh)
        used = max(0, held // size - 1) * size
        strided_sums(mono, taps, factor, out[done : done + used // factor])
        held, done = held - used, done + used // factor
        rest = mono[used:]
        for i in range(held):
            mono[i] = rest[i]
    return mono[:held].copy(), level


@jit
def low_bands(
    earlier: np.ndarray, probes: np.ndarray, waves: np.ndarray, cancelling: float
) -> tuple[np.ndarray, bool]:
    """Appends the probes' bands to the ``earlier`` ones, and says whether a channel cancels in any.

    The number of ``waves`` must be a multiple of eight.
    """
    channels, known, values = earlier.shape
    bands = np.empty((channels, known + probes.shape[1], values), np.float32)
    cancels, mix, all_waves = False, np.empty(values, np.float32), waves.ravel()
    for probe in range(bands.shape[1]):
        mix[:] = 0
        for channel in range(channels):
            band, added, subtracted = bands[channel, probe], 0.0, 0.0
            if probe < known:
                for wave in range(values):
                    band[wave] = earlier[channel, probe, wave]
            else:
                strided_sums(all_waves, probes[channel, probe - known], waves.shape[1], band)
            for wave in range(values):
                added += (mix[wave] + band[wave]) ** 2
                subtracted += (mix[wave] - band[wave]) ** 2
                mix[wave] += band[wave]
            cancels |= added < cancelling * subtracted
    return bands, cancels
