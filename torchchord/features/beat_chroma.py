"""The front end of the beat-synchronous methods."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchchord.core.frames import Boundaries, Frames
from torchchord.core.options import ASSUMED_RATE, Trainable
from torchchord.core.tensors import Lengths, full_precision
from torchchord.features.beats import chroma_change, track_beats
from torchchord.features.front_end import Lowered
from torchchord.features.nnls import NNLSChroma
from torchchord.features.onsets import OnsetBands, onset_strength, spectral_flux
from torchchord.features.pooling import pool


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
        self.bands = OnsetBands(self.framing)

    @full_precision
    def analyse(self, lowered: Lowered) -> Frames:
        return replace(super().analyse(lowered), onsets=self.bands(lowered.samples))

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        chroma = super().finish(spectrum)
        if fixed_hop:
            return chroma
        return pool(chroma, track_beats(onset_strength(spectral_flux(chroma))))

    @full_precision
    def onsets(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Frames:
        """(batch, time, 1) onset strengths every 23 ms: the soft output beside the beats."""
        lowered = self.lower(waveforms, lengths, sample_rate=sample_rate)
        return onset_strength(spectral_flux(self.analyse(lowered)))

    def find_beats(self, chroma: Frames) -> Boundaries:
        """The beats of chroma that comes without audio, from its own changes."""
        return track_beats(chroma_change(chroma))
