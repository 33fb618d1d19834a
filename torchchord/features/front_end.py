"""What all front ends share: the three stages from samples to frames."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchchord.errors import UsageError
from torchchord.features.decimation import Decimator
from torchchord.features.tuning import checked_tuning, estimate_tuning
from torchchord.features.waveforms import mono_batch, resampled
from torchchord.frames import Frames, regular_edges
from torchchord.lowering.layout import Layout, LayoutRule, checked_rate
from torchchord.options import AssumedRate
from torchchord.tensors import Lengths, full_precision, leading, runs_in_cache

#: A song whose spectrum stays under this amplitude (-120 dBFS) holds only rounding noise.
SILENCE = 1e-6
#: On a CPU, the samples that are decimated at once, and the frames that are analysed at once.
_CACHED_SAMPLES, _CACHED_FRAMES = 1 << 19, 2048


@dataclass(frozen=True, eq=False)
class Lowered:
    """What a front end's ``lower`` hands to its ``analyse``.

    Attributes:
        samples: (batch, n) at a lower rate, with as much before and after as the windows need.
        lengths: (batch,), each song's samples before lowering.
        sample_rate: the rate before lowering.
    """

    samples: Tensor
    lengths: Tensor
    sample_rate: int


class FrontEnd(nn.Module):
    """From waveforms to frames, by ``lower``, ``analyse`` and ``finish``.

    The first two are local, so a file can take them in blocks. For that, ``lowering.blocks`` does
    what ``lower`` does without torch, from ``layout_rule``.
    """

    def __init__(
        self, sample_rate: int, layout_rule: LayoutRule, tuning: float | None = None
    ) -> None:
        super().__init__()
        #: In semitones from A = 440 Hz, if it is fixed.
        self.fixed_tuning = checked_tuning(tuning)
        self.sample_rate, self.layout_rule = checked_rate(sample_rate), layout_rule
        self._assumes_rate = isinstance(sample_rate, AssumedRate)
        self.layout = layout = layout_rule(self.sample_rate)
        self.decimator = Decimator(
            layout.factor, layout.passband / self.sample_rate, layout.attenuation
        )
        # A compiler cannot trace the numpy that these come from.
        self._margins = (layout.before, layout.after, layout.spare)

    @property
    def stride(self) -> int:
        """Input samples per frame."""
        return self.layout.stride

    @property
    def hop(self) -> float:
        """Seconds per frame."""
        return self.stride / self.sample_rate

    @full_precision
    def forward(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Frames:
        """Waveforms to frames.

        Args:
            waveforms: (batch, samples), (batch, channels, samples), or (samples,) for a batch of
                one. Integers are read at their type's full scale.
            lengths: each song's samples.
            sample_rate: of the waveforms. If it is not this module's, they are resampled.
        """
        return self.finish(self.analyse(self.lower(waveforms, lengths, **stated(sample_rate))))

    @full_precision
    def lower(
        self, waveforms: Tensor, lengths: Lengths | None = None, *, sample_rate: int | None = None
    ) -> Lowered:
        """The first stage: decimate. The arguments are those of ``forward``."""
        ragged = lengths is not None
        waveforms, lengths = mono_batch(waveforms, lengths)
        if sample_rate is None:
            _warn_of_assumed_rate(self)
        elif (rate := checked_rate(sample_rate)) != self.sample_rate:
            waveforms, lengths = resampled(waveforms, lengths, rate, self.sample_rate)
        if waveforms.shape[1] == 0:
            waveforms = waveforms.new_zeros(waveforms.shape[0], 1)
        span = self.layout.span(self.layout.frames(waveforms.shape[1]))
        if torch.compiler.is_compiling():
            samples = self._decimated_whole(waveforms, lengths, span)
        else:
            samples = self._decimated_in_blocks(waveforms, lengths if ragged else None, span)
        return Lowered(samples, lengths, self.sample_rate)

    def _decimated_in_blocks(self, waveforms: Tensor, lengths: Tensor | None, span: int) -> Tensor:
        size = waveforms.shape[1]
        if runs_in_cache(waveforms):
            size = max(_CACHED_SAMPLES >> (len(waveforms) - 1).bit_length(), 1 << 16)
        blocks = waveforms.split(size, 1)
        (before, after, spare), ends = self._margins, self.layout.ends
        held = blocks if lengths is None else _hold_ends(blocks, lengths, ends)
        samples = torch.cat(list(self.decimator.stream(_continued(held, before, after, ends))), 1)
        return samples[:, spare : spare + span]

    def _decimated_whole(self, waveforms: Tensor, lengths: Tensor, span: int) -> Tensor:
        """The same with no branch on the length, so that one compiled program serves all."""
        before, _, spare = self._margins
        rows = (spare + span) // self.decimator.outputs + 2
        places = torch.arange(rows * self.decimator.size, device=waveforms.device) - before
        held = waveforms.gather(1, torch.minimum(places, lengths[:, None] - 1).clamp_min(0))
        kept = (
            lengths[:, None] > 0
            if self.layout.ends
            else (places >= 0) & (places < lengths[:, None])
        )
        samples = self.decimator(torch.where(kept, held, 0))
        return leading(samples[:, spare:], span)

    @full_precision
    def analyse(self, lowered: Lowered) -> Frames:
        """The second stage: a spectrum, each frame of which depends on nearby samples alone."""
        if lowered.sample_rate != self.sample_rate:
            raise UsageError(
                f"this front end is for {self.sample_rate} Hz, not for {lowered.sample_rate} Hz"
            )
        samples, layout = lowered.samples, self.layout
        count = samples.shape[1] // layout.step - layout.overlap
        at_once = count
        if runs_in_cache(samples):
            at_once = max(64, 6 * layout.overlap, _CACHED_FRAMES // len(samples))
        if count <= at_once:
            return timed(self._spectrum(samples, count), lowered.lengths, layout)
        # The backward pass of a slice would fill a tensor of the whole size; that of a split not.
        pieces = samples.split(at_once * layout.step, 1)
        parts = []
        for index, done in enumerate(range(0, count, at_once)):
            heads = [piece[:, : layout.span(0)] for piece in pieces[index + 1 : index + 2]]
            joined = torch.cat([pieces[index], *heads], 1)
            parts.append(self._spectrum(joined, min(at_once, count - done)))
        return timed(torch.cat(parts, 1), lowered.lengths, layout)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        """The third stage: what needs the whole song. ``fixed_hop`` keeps it from pooling."""
        return self.finish_newest(spectrum, None)

    def finish_newest(self, spectrum: Frames, count: int | None) -> Frames:
        """The last ``count`` frames of ``finish``, for songs without padding; None means all.

        The frames before them serve only to find the tuning and the level.
        """
        raise NotImplementedError

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        """(batch, layout.span(count)) lowered samples to (batch, count, bins)."""
        raise NotImplementedError

    def _tuning(self, spectrum: Tensor, lengths: Tensor) -> Tensor:
        """(batch,) semitones: as fixed, or else as ``estimate_tuning`` finds them."""
        if self.fixed_tuning is None:
            return estimate_tuning(spectrum, lengths)
        return spectrum.new_full(lengths.shape, self.fixed_tuning)


def stated(sample_rate: int | None) -> dict[str, int]:
    """The keyword to pass on, if there is one. A user's own method may not take it."""
    return {} if sample_rate is None else {"sample_rate": sample_rate}


def _warn_of_assumed_rate(front_end: FrontEnd) -> None:
    if vars(front_end).pop("_assumes_rate", False):
        warnings.warn(
            f"no sample_rate was given, so {front_end.sample_rate} Hz is assumed; at any other "
            "rate the pitches come out wrong. State it when you build the model, or in the call",
            stacklevel=2,
        )


# What torch.compiler.assume_constant_result does, without the seconds it takes to import: the
# compiler then calls the function as it traces, where a warning would break its graph.
vars(_warn_of_assumed_rate)["_dynamo_marked_constant"] = True


def timed(spectrum: Tensor, samples: Tensor, layout: Layout) -> Frames:
    """A (batch, time, bins) spectrum as frames, for songs of (batch,) input ``samples``."""
    hop = layout.stride / layout.sample_rate
    lengths = (samples + layout.stride - 1) // layout.stride
    durations = samples.to(spectrum.dtype) / layout.sample_rate
    return Frames(spectrum, lengths, regular_edges(durations, spectrum.shape[1], hop), hop)


def _continued(blocks: Iterable[Tensor], before: int, after: int, ends: int) -> Iterator[Tensor]:
    """The blocks, between copies of their first and of their last sample, or else zeros."""
    for index, block in enumerate(blocks):
        outer = block if ends else block.new_zeros(len(block), 1)
        if not index:
            yield outer[:, :1].expand(-1, before)
        yield block
    yield outer[:, -1:].expand(-1, after)


def _hold_ends(blocks: tuple[Tensor, ...], lengths: Tensor, ends: int) -> Iterator[Tensor]:
    """The blocks, with each song's last sample or else zeros in place of its padding."""
    remaining = lengths[:, None]
    last = blocks[0].new_zeros(len(lengths), 1)
    for block in blocks:
        size = block.shape[1]
        if ends:
            last = torch.where(remaining > 0, block.gather(1, remaining.clamp(1, size) - 1), last)
        yield torch.where(torch.arange(size, device=block.device) < remaining, block, last)
        remaining = remaining - size


def magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    """A modulus whose gradient is finite at zero."""
    return torch.addcmul(real.square().add_(1e-24), imaginary, imaginary).sqrt_()
