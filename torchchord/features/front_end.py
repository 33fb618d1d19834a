"""What all front ends share: the three stages from samples to frames, and taming spikes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames, regular_edges
from torchchord.core.pickling import RebuiltModule
from torchchord.core.public import public
from torchchord.core.steps import FeatureStep, Wanted
from torchchord.core.tensors import HALF, TINY, Lengths, full_precision, zero_padding
from torchchord.dsp.framing import Framing, FramingRule, checked_rate
from torchchord.features.downsampling import Downsample
from torchchord.features.tuning import checked_tuning, estimate_tuning
from torchchord.features.waveforms import mono_batch, resampled
from torchchord.kernels.blocks import in_blocks_or_pieces

#: A song whose spectrum stays under this amplitude (-120 dBFS) holds only rounding noise.
SILENCE = 1e-6
#: Spikes may cover up to 12 frames, which is more than any window, or else a 20th of the song.
_FEWEST_FRAMES, _SHARE = 12, 20
#: A spike is over 30 times as high as the rest of the song, and is turned down to twice as high.
_SPIKE, _CEILING = 30.0, 2.0
_USUAL_RATE = 44100


@public
@dataclass(frozen=True, eq=False)
class Lowered:
    """What a front end's ``lower`` hands to its ``analyse``.

    Attributes:
        samples: (batch, n) at a lower rate, with as much before and after as the windows need.
        lengths: (batch,), each song's samples before downsampling.
        sample_rate: the rate before downsampling.
    """

    samples: Tensor
    lengths: Tensor
    sample_rate: int


class FrontEnd(FeatureStep, RebuiltModule):
    """From waveforms to frames, by ``lower``, ``analyse`` and ``finish``.

    ``lower`` and ``analyse`` need only nearby samples, so a file can pass them in blocks. For a
    file, ``dsp.downsampling`` does the work of ``lower`` without torch, from ``framing_rule``. A
    subclass writes ``_spectrum`` and ``finish``.
    """

    #: How many frames are analysed at once, so that their spectrum fits a CPU's cache.
    _CACHED_FRAMES = 2048
    #: Whether ``bands`` adds ``onsets`` to the frames. Only chroma front ends have ``bands``.
    with_onsets = False
    bands: nn.Module

    def __init__(
        self, sample_rate: int | None, framing_rule: FramingRule, tuning: float | None = None
    ) -> None:
        super().__init__()
        #: In semitones from A = 440 Hz, if it is fixed.
        self.fixed_tuning = checked_tuning(tuning)
        #: Whether each call must state its rate. The audio is then resampled to ``_USUAL_RATE``.
        self._needs_rate = sample_rate is None
        self.sample_rate = _USUAL_RATE if sample_rate is None else checked_rate(sample_rate)
        self.framing_rule, self.framing = framing_rule, framing_rule(self.sample_rate)
        self.downsample = Downsample(self.framing)

    @property
    def stride(self) -> int:
        """Input samples per frame."""
        return self.framing.stride

    @property
    def hop(self) -> float:
        """Seconds per frame."""
        return self.stride / self.sample_rate

    @full_precision
    def forward(
        self,
        waveforms: Tensor,
        lengths: Lengths | None = None,
        *,
        sample_rate: int | None = None,
        wanted: Wanted | None = None,
    ) -> Frames:
        """Waveforms to frames.

        Args:
            waveforms: (batch, samples), (batch, channels, samples), or (samples,) for a batch of
                one. Integers are read at their type's full scale.
            lengths: each song's samples.
            sample_rate: of the waveforms. If it is not this module's, they are resampled.
        """
        spectrum = self.analyse(self.lower(waveforms, lengths, sample_rate=sample_rate))
        frames = self.finish(spectrum, fixed_hop=wanted is not None and wanted.fixed_hop)
        # In a model that was cast to half precision, the next layer takes nothing else.
        dtype = self.downsample.matrix.dtype
        return replace(frames, values=frames.values.to(dtype)) if dtype in HALF else frames

    @full_precision
    def lower(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Lowered:
        """The first stage: downsample. The arguments are the same as for ``forward``."""
        if sample_rate is None and self._needs_rate:
            raise UsageError(
                "the audio's sample_rate is not known, and a wrong one would transpose every "
                "chord; give sample_rate= when you build the model, or in this call"
            )
        rate = self.sample_rate if sample_rate is None else checked_rate(sample_rate)
        waveforms, lengths = mono_batch(waveforms, lengths, rate)
        if rate != self.sample_rate:
            waveforms, lengths = resampled(waveforms, lengths, rate, self.sample_rate)
        if waveforms.shape[1] == 0:
            waveforms = waveforms.new_zeros(waveforms.shape[0], 1)
        span = self.framing.span(self.framing.frames(waveforms.shape[1]))
        return Lowered(self.downsample(waveforms, lengths, span), lengths, self.sample_rate)

    @full_precision
    def analyse(self, lowered: Lowered) -> Frames:
        """The second stage: a spectrum, each frame of which depends on nearby samples alone."""
        if lowered.sample_rate != self.sample_rate:
            raise UsageError(
                f"this front end is for {self.sample_rate} Hz, not for {lowered.sample_rate} Hz"
            )
        spectrum = by_frame(self._spectrum, self._CACHED_FRAMES, lowered.samples, self.framing)
        frames = timed(spectrum, lowered.lengths, self.framing)
        return replace(frames, onsets=self.bands(lowered.samples)) if self.with_onsets else frames

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        """(batch, framing.span(count)) downsampled samples to (batch, count, bins)."""
        raise NotImplementedError

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        """The third stage: all that needs the whole song. ``fixed_hop`` turns pooling off."""
        raise NotImplementedError

    def _tuning(self, spectrum: Tensor, lengths: Tensor, gains: Tensor) -> Tensor:
        """The (batch,) tuning in semitones: the user's, or else from ``estimate_tuning``."""
        if self.fixed_tuning is None:
            return estimate_tuning(spectrum, lengths, gains)
        return spectrum.new_full(lengths.shape, self.fixed_tuning)


def timed(spectrum: Tensor, samples: Tensor, framing: Framing) -> Frames:
    """A (batch, time, bins) spectrum as frames, for songs of (batch,) input ``samples``."""
    hop = framing.stride / framing.sample_rate
    lengths = (samples + framing.stride - 1) // framing.stride
    durations = samples.to(spectrum.dtype) / framing.sample_rate
    return Frames(spectrum, lengths, regular_edges(durations, spectrum.shape[1], hop), hop)


def by_frame(
    function: Callable[[Tensor, int], Tensor], at_once: int, samples: Tensor, framing: Framing
) -> Tensor:
    """Call ``function(downsampled samples, frame count)`` on blocks of ``at_once`` frames."""

    def of_block(block: Tensor) -> Tensor:
        return function(block, block.shape[1] // framing.step - framing.overlap)

    return in_blocks_or_pieces(
        of_block, at_once, samples, context=framing.overlap, step=framing.step
    )


def finished(
    spectrum: Frames, values: Tensor, tuning: Tensor, notes: Tensor | None = None
) -> Frames:
    """The spectrum's times and onsets with other values, and (batch,) semitones of ``tuning``."""
    return replace(spectrum, values=values, tuning=440 * torch.exp2(tuning / 12), notes=notes)


def spike_gains(peaks: Tensor, lengths: Tensor) -> Tensor:
    """From each frame's (batch, time, 1) peak amplitude to the gain that takes spikes down.

    This keeps one huge sample from setting a whole song's level and tuning. A spike must exceed
    full scale, so the gains of audio from -1 to 1 are all 1.
    """
    peaks = zero_padding(peaks.detach(), lengths)
    ranked = peaks.sort(1, descending=True).values
    rank = torch.minimum((lengths // _SHARE).clamp_min(_FEWEST_FRAMES), lengths - 1).clamp_min(0)
    rest = ranked.gather(1, rank.view(-1, 1, 1)).clamp_min(1e-4)
    spiked = peaks.amax(1, keepdim=True) > (_SPIKE * rest).clamp_min(1)
    return torch.where(spiked, (_CEILING * rest / (peaks + TINY)).clamp_max(1), 1)
