"""Where sounds begin: a short-time spectrum beside any front end's, and its spectral flux."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.core.frames import Frames, regular_edges
from torchchord.core.tensors import framed, register, unrolled, zero_padding
from torchchord.dsp.framing import HOP_SECONDS, Framing
from torchchord.features.beats import chroma_change
from torchchord.features.front_end import SILENCE, by_frame, spike_gains
from torchchord.features.pooling import regrid
from torchchord.kernels.operator import operator

_STEPS_PER_FRAME, BANDS = 4, 32
ONSETS_TOP_HZ = 4500.0
_WINDOW_SECONDS = 512 / 11025


def mel_bands(size: int, rate: float) -> np.ndarray:
    """(FFT bins, bands): triangles evenly spaced in mel, from 60 Hz to 4.5 kHz."""
    mel = np.log1p(np.fft.rfftfreq(size, 1 / rate) / 700)
    centres = np.linspace(np.log1p(60 / 700), np.log1p(ONSETS_TOP_HZ / 700), BANDS + 2)
    return np.maximum(0, 1 - np.abs(mel[:, None] - centres[1:-1]) / (centres[1] - centres[0]))


@operator("fourier.mel_power")
def mel_power(
    samples: Tensor, window: Tensor, mel: Tensor, start: int, step: int, count: int
) -> Tensor:
    """(batch, samples) to (batch, count, bands), with a window every ``step`` from ``start`` on."""
    # The Hann window confines a DC offset to the first two bins, below the lowest band.
    spectrum = torch.fft.rfft(framed(samples, start, len(window), step, count) * window)
    real, imaginary = torch.view_as_real(spectrum)[:, :, : len(mel)].unbind(3)
    return torch.addcmul(real.square(), imaginary, imaginary) @ mel


class OnsetBands(nn.Module):
    """The power in mel bands, four times a frame, from the samples that ``framing`` asks for."""

    window: Tensor
    mel: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self.framing = framing
        size = 1 << round(math.log2(_WINDOW_SECONDS * framing.rate))
        # An onset shows as soon as it enters a window, so each is centred on its step's start.
        self.start = max(0, framing.lead - size // 2)
        self.step = framing.step // _STEPS_PER_FRAME
        register(self, "window", torch.hann_window(size) * (2 / size))
        mel = mel_bands(size, framing.rate)
        register(self, "mel", torch.from_numpy(mel[: np.flatnonzero(mel.any(1))[-1] + 1]))

    def forward(self, samples: Tensor) -> Tensor:
        """(batch, framing.span(time)) to (batch, time, steps, bands)."""
        return by_frame(self._power, 512, samples, self.framing)

    def _power(self, samples: Tensor, count: int) -> Tensor:
        constants = self.window.to(samples), self.mel.to(samples)
        power = mel_power(samples, *constants, self.start, self.step, count * _STEPS_PER_FRAME)
        return framed(power, 0, _STEPS_PER_FRAME, _STEPS_PER_FRAME, count)


def band_power(frames: Frames) -> Frames:
    """(batch, 4 * time, bands): the frames' ``onsets`` step by step, or zeros if there are none."""
    if frames.onsets is None:
        zeros = frames.with_values(0 * frames.values[..., :1])
        silence = regrid(zeros, HOP_SECONDS / _STEPS_PER_FRAME)
        return silence.with_values(silence.values.expand(-1, -1, BANDS))
    hop = frames.hop / _STEPS_PER_FRAME
    power = zero_padding(frames.onsets.flatten(2), frames.lengths)
    power = power * spike_gains(power.amax(2, keepdim=True).sqrt(), frames.lengths).square()
    power = unrolled(power.unflatten(2, (_STEPS_PER_FRAME, BANDS)))
    start, end = frames.edges[:, :1], frames.durations  # The start is not 0 after a crop.
    edges = torch.minimum(start + regular_edges(end, power.shape[1], hop), end[:, None])
    return Frames(power, frames.lengths * _STEPS_PER_FRAME, edges, hop)


def spectral_flux(frames: Frames) -> Frames:
    """(batch, 4 * time, bands): the rise in log power, within 40 dB of the song's peak.

    For frames without ``onsets`` the result is their ``chroma_change``, as a single band.
    """
    if frames.onsets is None:
        return chroma_change(frames)
    power = band_power(frames)
    level = (power.values + 1e-4 * power.values.amax((1, 2), keepdim=True) + SILENCE**2).log()
    return power.with_values(level.diff(dim=1, prepend=level[:, :1]).clamp_min(0))


def onset_strength(flux: Frames) -> Frames:
    """(batch, time, 1): the mean of the spectral flux, in which low bands count for more."""
    values = flux.values
    weights = 0.5 ** torch.linspace(0, 2, values.shape[2], device=values.device, dtype=values.dtype)
    return flux.with_values((values * weights).mean(2, keepdim=True))
