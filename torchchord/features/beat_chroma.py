"""The front end of the beat-synchronous methods."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchchord.features.beats import chroma_change, track_beats
from torchchord.features.front_end import SILENCE
from torchchord.features.nnls import NNLSChroma
from torchchord.features.notes import BINS
from torchchord.features.pooling import Boundaries, pool
from torchchord.frames import Frames, regular_edges
from torchchord.options import Trainable
from torchchord.steps import Wanted
from torchchord.tensors import full_precision, hold, zero_padding

_STEPS_PER_FRAME = 4
_BANDS = 32
_WINDOW = 512


def mel_bands(rate: float) -> np.ndarray:
    """(FFT bins, bands): triangles evenly spaced in mel, from 60 Hz to 4.5 kHz."""
    mel = np.log1p(np.fft.rfftfreq(_WINDOW, 1 / rate) / 700)
    centres = np.linspace(np.log1p(60 / 700), np.log1p(4500 / 700), _BANDS + 2)
    return np.maximum(0, 1 - np.abs(mel[:, None] - centres[1:-1]) / (centres[1] - centres[0]))


class BeatChroma(NNLSChroma):
    """:class:`NNLSChroma` averaged between tracked beats. Arguments are as there."""

    onset_window: Tensor
    mel: Tensor

    def __init__(
        self, sample_rate: int = 44100, *, iterations: int = 10, trainable: Trainable = False
    ) -> None:
        super().__init__(sample_rate, iterations=iterations, trainable=trainable)
        hold(self, "onset_window", torch.hann_window(_WINDOW) * (2 / _WINDOW))
        hold(self, "mel", torch.from_numpy(mel_bands(self.layout.rate)))

    @full_precision
    def onsets(self, waveforms: Tensor, lengths: Tensor | None = None) -> Frames:
        """(batch, time, 1) onset strengths every 23 ms: the soft output beside the beats."""
        return self._onsets(self.analyse(self.lower(waveforms, lengths)))

    @full_precision
    def offer(self, waveforms: Tensor, lengths: Tensor | None, wanted: Wanted) -> Frames | None:
        """The chroma before it is pooled, if a fixed hop is wanted."""
        if not wanted.fixed_hop:
            return None
        return self.finish(self.analyse(self.lower(waveforms, lengths)), fixed_hop=True)

    def find_beats(self, chroma: Frames) -> Boundaries:
        """The beats of chroma that comes without audio, from its own changes."""
        return track_beats(chroma_change(chroma))

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        step = self.layout.step // _STEPS_PER_FRAME
        # A rise in level shows as soon as an onset enters the window, so a window is centred on
        # the start of the step that its rise is given to.
        start = max(0, self.layout.lead - _WINDOW // 2)
        windows = samples[:, start:].unfold(1, _WINDOW, step)[:, : count * _STEPS_PER_FRAME]
        windows = (windows - windows.mean(2, keepdim=True)) * self.onset_window.to(samples.dtype)
        power = torch.view_as_real(torch.fft.rfft(windows)).square().flatten(2)
        bands = power @ self.mel.to(samples.dtype).repeat_interleave(2, 0)
        return torch.cat(
            [super()._spectrum(samples, count), bands.reshape(len(samples), count, -1)], 2
        )

    def _onsets(self, spectrum: Frames) -> Frames:
        """The mean rise in log mel power, low bands first, within 40 dB of the song's peak."""
        power = zero_padding(spectrum.values[..., BINS:], spectrum.lengths)
        power = power.reshape(len(power), -1, _BANDS)
        level = (power + 1e-4 * power.amax((1, 2), keepdim=True) + SILENCE**2).log()
        rise = level.diff(dim=1, prepend=level[:, :1]).clamp_min(0)
        weights = 0.5 ** torch.linspace(0, 2, _BANDS, device=rise.device, dtype=rise.dtype)
        rise = (rise * weights).mean(2, keepdim=True)
        hop = self.hop / _STEPS_PER_FRAME
        edges = regular_edges(spectrum.durations, rise.shape[1], hop)
        return Frames(rise, spectrum.lengths * _STEPS_PER_FRAME, edges, hop)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        chroma = super().finish(spectrum)
        return chroma if fixed_hop else pool(chroma, track_beats(self._onsets(spectrum)))
