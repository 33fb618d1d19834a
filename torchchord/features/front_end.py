"""What all front ends share: from samples, whole or in blocks, to frames."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from torchchord._tensors import check_floats, checked_lengths, full_precision, runs_in_cache
from torchchord.errors import UsageError
from torchchord.frames import Frames, regular_edges
from torchchord.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

#: The hop of Oudre et al. Each front end takes the nearest whole number of its own samples.
HOP_SECONDS = 4096 / 44100
#: A song whose spectrum stays under this amplitude (-120 dBFS) holds only rounding noise.
SILENCE = 1e-6


class FrontEnd(nn.Module):
    """From waveforms to frames, in two halves.

    ``spectrum`` is local: a frame depends on nearby samples alone, so a file can be reduced block
    by block. ``finish`` does what needs the whole song, such as tuning.
    """

    sample_rate: int
    #: Input samples per frame.
    stride: int
    #: Samples before a frame's start that ``spectrum`` reads.
    lead_in: int
    #: ``spectrum`` needs ``count * stride + reach`` samples for ``count`` frames.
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
    def hop(self) -> float:
        """Seconds per frame."""
        return self.stride / self.sample_rate

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        """(batch, samples), starting ``lead_in`` early, to (batch, count, bins)."""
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
            size = max(_block_size(waveforms), 4 * self.reach)
        blocks = waveforms.split(size, 1)
        values, _ = self._reduce(_hold_ends(blocks, lengths) if ragged else blocks)
        return self._timed(values, lengths)

    def _reduce(self, blocks: Iterable[Tensor]) -> tuple[Tensor, int]:
        """The spectrum of consecutive (batch, n) blocks, and how many samples they held.

        A song is continued at both ends by its outermost sample rather than by zeros, so that a
        DC offset makes no click.
        """
        parts: list[Tensor] = []
        waiting: list[Tensor] = []
        total = done = 0
        for block in blocks:
            if not waiting:
                waiting.append(block[:, :1].expand(-1, self.lead_in))
            # The newest block always waits, so a song of one block takes one pass.
            count = (self.lead_in + total - self.reach) // self.stride - done
            if count > 0 and count * self.stride >= _block_size(block) - self.reach - self.stride:
                samples = torch.cat(waiting, 1)
                parts.append(self._spectrum(samples, count))
                waiting, done = [samples[:, count * self.stride :]], done + count
            waiting.append(block)
            total += block.shape[1]
        waiting.append(waiting[-1][:, -1:].expand(-1, self.reach + self.stride - self.lead_in))
        parts.append(self._spectrum(torch.cat(waiting, 1), -(-total // self.stride) - done))
        return torch.cat(parts, 1), total

    def _timed(self, values: Tensor, samples: Tensor) -> Frames:
        """Frames of a spectrum whose songs have ``samples`` (batch,) samples."""
        lengths = (samples + self.stride - 1) // self.stride
        durations = samples.to(values.dtype) / self.sample_rate
        edges = regular_edges(durations, values.shape[1], self.hop)
        return Frames(values, lengths, edges, self.hop)


def _block_size(samples: Tensor) -> int:
    """Samples per song to reduce at once: what a CPU's cache holds, or minutes for a GPU."""
    return (1 << 20 if runs_in_cache(samples) else 1 << 24) // len(samples)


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
    return torch.addcmul(real.square().add_(1e-24), imaginary, imaginary).sqrt()
