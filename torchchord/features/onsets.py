"""Where sounds begin: a short-time spectrum beside any front end's, and its rises."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.features.front_end import SILENCE
from torchchord.features.spikes import spike_gains
from torchchord.frames import Frames, regular_edges
from torchchord.lowering.layout import Layout
from torchchord.tensors import framed, hold, unrolled, zero_padding

_STEPS_PER_FRAME, _BANDS = 4, 32
#: The values that ``OnsetBands`` gives for each of a front end's frames.
COLUMNS = _STEPS_PER_FRAME * _BANDS
_WINDOW_SECONDS = 512 / 11025


def mel_bands(size: int, rate: float) -> np.ndarray:
    """(FFT bins, bands): triangles evenly spaced in mel, from 60 Hz to 4.5 kHz."""
    mel = np.log1p(np.fft.rfftfreq(size, 1 / rate) / 700)
    centres = np.linspace(np.log1p(60 / 700), np.log1p(4500 / 700), _BANDS + 2)
    return np.maximum(0, 1 - np.abs(mel[:, None] - centres[1:-1]) / (centres[1] - centres[0]))


class OnsetBands(nn.Module):
    """The power in mel bands, four times a frame, from samples that were lowered for ``layout``."""

    window: Tensor
    mel: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        size = 1 << round(math.log2(_WINDOW_SECONDS * layout.rate))
        # A rise in level shows as soon as an onset enters the window, so a window is centred on
        # the start of the step that its rise is given to.
        self.start, self.step = max(0, layout.lead - size // 2), layout.step // _STEPS_PER_FRAME
        hold(self, "window", torch.hann_window(size) * (2 / size))
        hold(self, "mel", torch.from_numpy(mel_bands(size, layout.rate)).repeat_interleave(2, 0))

    def forward(self, samples: Tensor, count: int) -> Tensor:
        """(batch, layout.span(count)) to (batch, count, COLUMNS)."""
        windows = framed(samples, self.start, len(self.window), self.step, count * _STEPS_PER_FRAME)
        windows = (windows - windows.mean(2, keepdim=True)) * self.window.to(samples)
        power = torch.view_as_real(torch.fft.rfft(windows)).square().flatten(2)
        return (power @ self.mel.to(samples)).reshape(samples.shape[0], count, COLUMNS)


def band_rises(spectrum: Frames) -> Frames:
    """(batch, 4 * time, bands): the rise in log power, within 40 dB of the song's peak.

    The last ``COLUMNS`` of the spectrum are those of ``OnsetBands``.
    """
    power = zero_padding(spectrum.values[..., -COLUMNS:], spectrum.lengths)
    power = power * spike_gains(power.amax(2, keepdim=True).sqrt(), spectrum.lengths).square()
    power = unrolled(power.unflatten(2, (_STEPS_PER_FRAME, _BANDS)))
    level = (power + 1e-4 * power.amax((1, 2), keepdim=True) + SILENCE**2).log()
    rise = level.diff(dim=1, prepend=level[:, :1]).clamp_min(0)
    hop = spectrum.hop / _STEPS_PER_FRAME
    edges = regular_edges(spectrum.durations, rise.shape[1], hop)
    return Frames(rise, spectrum.lengths * _STEPS_PER_FRAME, edges, hop)


def onset_strength(rises: Frames) -> Frames:
    """(batch, time, 1): the mean of the rises, in which low bands count for more."""
    values = rises.values
    weights = 0.5 ** torch.linspace(0, 2, values.shape[2], device=values.device, dtype=values.dtype)
    return rises.with_values((values * weights).mean(2, keepdim=True))
