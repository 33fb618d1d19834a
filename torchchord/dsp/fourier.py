"""The sizes of the front ends that are built on an FFT."""

from __future__ import annotations

import math

from torchchord.dsp.framing import HOP_SECONDS, Framing

_WINDOW_SECONDS = 16384 / 44100
_TOP_HZ = 3400.0


def _decimation_factor(sample_rate: int) -> int:
    """The factor that gives 11,025 Hz or a little under, where the window fits an FFT of 4,096."""
    factor = math.ceil(sample_rate / 11025)
    return factor if sample_rate / factor >= 8000 else max(1, factor - 1)


def window_sizes(rate: float) -> tuple[int, int]:
    """The size of the window, and the size of the FFT that holds it."""
    size = round(_WINDOW_SECONDS * rate)
    return size, 1 << (size - 1).bit_length()


def fourier_framing(sample_rate: int, lag: float = 0.0) -> Framing:
    factor = _decimation_factor(sample_rate)
    rate = sample_rate / factor
    size, fft_size = window_sizes(rate)
    step = 4 * round(HOP_SECONDS * rate / 4)  # onsets take four steps a frame
    lead = size // 2 - step // 2 + round(lag * rate)
    return Framing(sample_rate, factor, _TOP_HZ, step, lead, -(-fft_size // step), size)
