"""The front end of the beat-synchronous methods."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.features.beats import chroma_change, track_beats
from torchchord.features.front_end import stated
from torchchord.features.nnls import NNLSChroma
from torchchord.features.onsets import OnsetBands, band_rises, onset_strength
from torchchord.features.pooling import Boundaries, pool
from torchchord.frames import Frames
from torchchord.options import ASSUMED_RATE, Trainable
from torchchord.steps import Wanted
from torchchord.tensors import Lengths, full_precision


class BeatChroma(NNLSChroma):
    """:class:`NNLSChroma` averaged between tracked beats. Arguments are as there."""

    def __init__(
        self,
        sample_rate: int = ASSUMED_RATE,
        *,
        iterations: int = 10,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        super().__init__(sample_rate, iterations=iterations, tuning=tuning, trainable=trainable)
        self.bands = OnsetBands(self.layout)

    @full_precision
    def onsets(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Frames:
        """(batch, time, 1) onset strengths every 23 ms: the soft output beside the beats."""
        lowered = self.lower(waveforms, lengths, **stated(sample_rate))
        return onset_strength(band_rises(self.analyse(lowered)))

    @full_precision
    def offer(
        self,
        waveforms: Tensor,
        lengths: Lengths | None,
        wanted: Wanted,
        *,
        sample_rate: int | None = None,
    ) -> Frames | None:
        """The chroma before it is pooled, if a fixed hop is wanted."""
        if not wanted.fixed_hop:
            return None
        lowered = self.lower(waveforms, lengths, **stated(sample_rate))
        return self.finish(self.analyse(lowered), fixed_hop=True)

    def find_beats(self, chroma: Frames) -> Boundaries:
        """The beats of chroma that comes without audio, from its own changes."""
        return track_beats(chroma_change(chroma))

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        return torch.cat([super()._spectrum(samples, count), self.bands(samples, count)], 2)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        chroma = super().finish(spectrum)
        if fixed_hop:
            return chroma
        return pool(chroma, track_beats(onset_strength(band_rises(spectrum))))
