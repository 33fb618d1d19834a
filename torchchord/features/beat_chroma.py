"""The front end of the beat-synchronous methods."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchchord.core.frames import Boundaries, Frames
from torchchord.core.options import ASSUMED_RATE, Trainable
from torchchord.core.steps import Wanted
from torchchord.core.tensors import Lengths, full_precision
from torchchord.features.beats import chroma_change, track_beats
from torchchord.features.front_end import Lowered, stated
from torchchord.features.nnls import NNLSChroma
from torchchord.features.onsets import OnsetBands, onset_strength, spectral_flux
from torchchord.features.pooling import pool


class BeatChroma(NNLSChroma):
    """:class:`NNLSChroma` averaged between tracked beats. Arguments are as there."""

    _POOLS = True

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
        return chroma if fixed_hop else self._pooled(chroma)

    def _pooled(self, frames: Frames) -> Frames:
        return pool(frames, track_beats(onset_strength(spectral_flux(frames))))

    @full_precision
    def onsets(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Frames:
        """(batch, time, 1) onset strengths every 23 ms: the soft output beside the beats."""
        lowered = self.lower(waveforms, lengths, **stated(sample_rate))
        return onset_strength(spectral_flux(self.analyse(lowered)))

    def find_beats(self, chroma: Frames) -> Boundaries:
        """The beats of chroma that comes without audio, from its own changes."""
        return track_beats(chroma_change(chroma))

    def offer(
        self,
        waveforms: Tensor,
        lengths: Lengths | None,
        wanted: Wanted,
        *,
        sample_rate: int | None = None,
    ) -> Frames | None:
        """``forward`` with that ``wanted``, or None if it would change nothing."""
        if not wanted.fixed_hop:
            return None
        return NNLSChroma.forward(self, waveforms, lengths, sample_rate=sample_rate, wanted=wanted)
