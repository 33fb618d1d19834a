"""What all front ends share: from samples, whole or in blocks, to frames."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from torchchord.errors import UsageError
from torchchord.features.decimation import Decimator
from torchchord.frames import Frames, regular_edges
from torchchord.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from torchchord.tensors import check_floats, checked_lengths, full_precision, runs_in_cache

#: The hop of Oudre et al. Each front end takes the nearest whole number of its own samples.
HOP_SECONDS = 4096 / 44100
#: A song whose spectrum stays under this amplitude (-120 dBFS) holds only rounding noise.
SILENCE = 1e-6
#: On a CPU, the samples that are decimated at once.
_CACHED_SAMPLES = 1 << 19
#: The frames that are made at once, on a CPU and elsewhere.
_FRAMES_AT_ONCE = {True: 2048, False: 1 << 13}


class FrontEnd(nn.Module):
    """From waveforms to frames, in two halves.

    ``_spectrum`` is local: a frame depends on nearby samples alone, so a file can be reduced block
    by block. ``_finish`` does what needs the whole song, such as tuning.
    """

    sample_rate: int
    #: The first lowering of the rate. What follows counts in its output samples.
    decimator: Decimator
    #: Samples per frame.
    step: int
    #: Samples before a frame's start that ``_spectrum`` reads.
    lead: int
    #: ``_spectrum`` needs ``count * step + reach`` samples for ``count`` frames.
    reach: int

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        if not (
            isinstance(sample_rate, numbers.Real)
            and MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE
            and sample_rate == int(sample_rate)
        ):
            raise UsageError(
                f"sample_rate must be a whole number of Hz within the limits of "
                f"{MIN_SAMPLE_RATE} and {MAX_SAMPLE_RATE}, not {sample_rate!r}"
            )
        self.sample_rate = int(sample_rate)

    @property
    def stride(self) -> int:
        """Input samples per frame."""
        return self.step * self.decimator.factor

    @property
    def hop(self) -> float:
        """Seconds per frame."""
        return self.stride / self.sample_rate

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        """(batch, samples), decimated and starting ``lead`` early, to (batch, count, bins)."""
        raise NotImplementedError

    def _finish(self, spectrum: Frames) -> Frames:
        raise NotImplementedError

    def _finish_unpooled(self, spectrum: Frames) -> Frames:
        """As ``_finish``, but at a fixed hop, for those who bring their own segments."""
        return self._finish(spectrum)

    @full_precision
    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> Frames:
        """(batch, samples) waveforms and their (batch,) lengths to frames."""
        return self._finish(self._analyse(waveforms, lengths))

    @full_precision
    def _analyse(self, waveforms: Tensor, lengths: Tensor | None) -> Frames:
        check_floats(waveforms, "waveforms", "batch", "samples")
        if waveforms.shape[0] == 0:
            raise UsageError("waveforms must hold at least one song")
        ragged = lengths is not None
        lengths = checked_lengths(lengths, waveforms)
        if waveforms.shape[1] == 0:
            waveforms = waveforms.new_zeros(waveforms.shape[0], 1)
        size = waveforms.shape[1]
        if runs_in_cache(waveforms):
            size = max(_CACHED_SAMPLES >> (len(waveforms) - 1).bit_length(), 1 << 16)
        blocks = waveforms.split(size, 1)
        values, _ = self._reduce(
            _hold_ends(blocks, lengths) if ragged else blocks, len(blocks) == 1
        )
        return self._timed(values, lengths)

    def _reduce(self, blocks: Iterable[Tensor], whole: bool = False) -> tuple[Tensor, int]:
        """The spectrum of consecutive (batch, n) blocks, and how many samples they held.

        A song is continued at both ends by its outermost sample rather than by zeros, so that a
        DC offset makes no click. ``whole`` makes all frames in one pass.
        """
        decimator, total = self.decimator, 0
        # The lead-in is rounded up to whole rows, so that the blocks' rows need no mending.
        spare = -(self.lead + decimator.outputs // 2) % decimator.outputs

        def continued() -> Iterator[Tensor]:
            nonlocal total
            for block in blocks:
                if not total:
                    yield block[:, :1].expand(
                        -1, (self.lead + spare) * decimator.factor + decimator.size // 2
                    )
                total += block.shape[1]
                yield block
            after = (self.reach + self.step - self.lead) * decimator.factor + 2 * decimator.size
            yield block[:, -1:].expand(-1, after)

        parts: list[Tensor] = []
        waiting: list[Tensor] = []
        held = done = 0
        for low in decimator.stream(continued()):
            waiting.append(low)
            held += low.shape[1]
            count = min((held - spare - self.reach) // self.step, (total - 1) // self.stride - done)
            if not whole and count >= max(64, _FRAMES_AT_ONCE[runs_in_cache(low)] // len(low)):
                samples = torch.cat(waiting, 1)
                parts.append(self._spectrum(samples[:, spare:], count))
                waiting = [samples[:, count * self.step :]]
                held, done = held - count * self.step, done + count
        count = -(-total // self.stride) - done
        parts.append(self._spectrum(torch.cat(waiting, 1)[:, spare:], count))
        return torch.cat(parts, 1), total

    def _timed(self, values: Tensor, samples: Tensor) -> Frames:
        """Frames of a spectrum whose songs have ``samples`` (batch,) samples."""
        lengths = (samples + self.stride - 1) // self.stride
        durations = samples.to(values.dtype) / self.sample_rate
        edges = regular_edges(durations, values.shape[1], self.hop)
        return Frames(values, lengths, edges, self.hop)


def _hold_ends(blocks: tuple[Tensor, ...], lengths: Tensor) -> Iterator[Tensor]:
    """The blocks, with each song's last sample in place of its padding."""
    remaining = lengths[:, None]
    last = blocks[0].new_zeros(len(lengths), 1)
    for block in blocks:
        size = block.shape[1]
        last = torch.where(remaining > 0, block.gather(1, remaining.clamp(1, size) - 1), last)
        yield torch.where(torch.arange(size, device=block.device) < remaining, block, last)
        remaining = remaining - size


def magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    """A modulus whose gradient is finite at zero."""
    return torch.addcmul(real.square().add_(1e-24), imaginary, imaginary).sqrt_()
