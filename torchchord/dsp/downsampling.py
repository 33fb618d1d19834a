"""Downsampling a stream block by block, into chunks that can each be analysed alone."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from typing import NamedTuple

import numpy as np

from torchchord.dsp.downmix import ABSURD, Block
from torchchord.dsp.framing import Framing
from torchchord.kernels.choice import find_kernel, unless_it_fails

#: About how many downsampled samples a chunk holds. Small chunks would cost many messages.
CHUNK_SAMPLES = 1 << 20
#: Up to this many multiplications, a BLAS library starts no threads that would fight the workers.
_ONE_THREAD = 1 << 17
#: Spare samples at the end of a buffer, for the block that completes a chunk.
_SLACK = 1 << 17
KERNEL = "samples.mix_and_decimate"
_KERNEL_TYPES = (np.dtype(np.int16), np.dtype(np.int32), np.dtype(np.float32))


class Chunk(NamedTuple):
    """The ``framing.span(frames)`` downsampled samples of a song's frames from ``start`` on."""

    samples: np.ndarray
    start: int
    frames: int
    sample_rate: int


def chunk_frames(framing: Framing) -> int:
    """The most frames in one chunk."""
    return max(4, CHUNK_SAMPLES // framing.step - framing.overlap)


def decimate(samples: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Filter whole rows of samples into ``out``. The last row only completes the one before it."""
    _, size, outputs = matrices.shape
    rows, out = samples.reshape(-1, size), out.reshape(-1, outputs)
    stack = max(1, _ONE_THREAD // (size * outputs))
    even = len(out) - len(out) % stack
    for start, stop, height in ((0, even, stack), (even, len(out), len(out) - even)):
        if stop > start:
            part = out[start:stop].reshape(-1, height, outputs)
            np.matmul(rows[start:stop].reshape(-1, height, size), matrices[0], out=part)
            part += rows[start + 1 : stop + 1].reshape(-1, height, size) @ matrices[1]


def _kernel_arguments(block: Block) -> tuple[np.ndarray, np.ndarray, bool, np.ndarray]:
    """Two channels and their weights. Unusual layouts and types are mixed beforehand."""
    channels, weights = block
    if len(channels) <= 2 and channels[0].dtype in _KERNEL_TYPES:
        if (pairs := block.interleaved()) is not None:
            return pairs, pairs, True, weights
        if all(channel.flags.c_contiguous for channel in channels):
            return channels[0], channels[-1], False, np.append(weights, np.float32(0))[:2]
    mono = block.mono()
    return mono, mono, False, np.array([1, 0], np.float32)


class Chunker:
    """Gathers one song's downsampled samples, and cuts them into chunks."""

    def __init__(self, framing: Framing, skipped: int = 0) -> None:
        self._framing, self._most, self._frames = framing, chunk_frames(framing), 0
        #: The samples that no chunk has finished with are ``buffer[start:stop]``.
        self._buffer, self._start, self._stop = np.zeros(0, np.float32), skipped, 0

    def room(self, count: int) -> np.ndarray:
        """Reserve space for ``count`` more samples. Chunks that were cut do not change."""
        if self._stop + count > len(self._buffer):
            done = min(self._start, self._stop)
            kept = self._buffer[done : self._stop]
            self._buffer = np.empty(self._framing.span(self._most) + 2 * count + _SLACK, np.float32)
            self._buffer[: len(kept)] = kept
            self._start, self._stop = self._start - done, len(kept)
        self._stop += count
        return self._buffer[self._stop - count : self._stop]

    def give_back(self, count: int) -> None:
        self._stop -= count

    def cut(self, frames: int) -> Chunk:
        framing, start = self._framing, self._frames
        samples = self._buffer[self._start : min(self._stop, self._start + framing.span(frames))]
        self._start += frames * framing.step
        self._frames += frames
        return Chunk(samples, start, frames, framing.sample_rate)

    def full(self) -> list[Chunk]:
        chunks = []
        while self._stop - self._start >= self._framing.span(self._most):
            chunks.append(self.cut(self._most))
        return chunks

    def rest(self, samples: int) -> list[Chunk]:
        """The remaining chunks of a song that has ``samples`` input samples."""
        left = self._framing.frames(samples) - self._frames
        return [self.cut(min(frames, self._most)) for frames in range(left, 0, -self._most)]


def chunks_of(
    framing: Framing, blocks: Iterable[tuple[np.ndarray, int]]
) -> Generator[Chunk, None, int]:
    """Cut (downsampled block, input samples so far) pairs into chunks. Returns the final count."""
    chunker, last, samples = Chunker(framing), None, 0
    for block, samples in blocks:  # noqa: B007
        if len(block):
            if last is None:
                chunker.room(framing.lead)[:] = framing.ends * block[0]
            chunker.room(len(block))[:], last = block, block[-1]
            yield from chunker.full()
    chunker.room(framing.span(1) - framing.lead)[:] = framing.ends * (last or 0)
    yield from chunker.rest(samples)
    return samples


class Downsampler:
    """Mixes and downsamples one song's blocks, of any sizes, and cuts the result into chunks."""

    def __init__(self, framing: Framing, numba: bool) -> None:
        self._framing, self._matrices = framing, framing.matrices
        self._kernel = find_kernel(KERNEL, "cpu") if numba and framing.factor > 1 else None
        self._taps = framing.taps[:-1]
        #: Mono input that the filter has yet to pass: the last whole row, and what follows it.
        self._tail = np.zeros(0, np.float32)
        self._chunker, self._samples = Chunker(framing, framing.spare), 0

    def push(self, block: Block) -> list[Chunk]:
        if not self._samples:
            first = block._replace(channels=tuple(channel[:1] for channel in block.channels))
            self._filter(self._framing.ends * first.mono().repeat(self._framing.before))
        self._samples += block.size
        if not self._mix_and_filter(block):
            self._filter(block.mono())
        return self._chunker.full()

    def at_once(self, frames: int) -> Chunk:
        """The next frames of live audio, once the samples of ``framing.needed`` have come."""
        framing, chunk = self._framing, self._chunker.cut(frames)
        known = (frames - 1) * framing.step + framing.window
        samples = np.full(framing.span(frames), chunk.samples[:known].mean())
        samples[:known] = chunk.samples[:known]
        return chunk._replace(samples=samples)

    def close(self) -> list[Chunk]:
        self._filter(self._framing.ends * self._tail[-1:].repeat(self._framing.after))
        return self._chunker.rest(self._samples)

    def _outputs(self, samples: int) -> np.ndarray:
        """Reserve space for the filter's outputs from this many input samples."""
        _, size, outputs = self._matrices.shape
        return self._chunker.room(max(0, samples // size - 1) * outputs)

    def _filter(self, mono: np.ndarray) -> None:
        size = self._matrices.shape[1]
        # Only the seam is copied: the tail, and the block up to the end of its first whole row.
        first = -len(self._tail) % size
        seam = np.concatenate([self._tail, mono[: first + size]])
        for samples in (seam, mono[first:]) if len(mono) > first + size else (seam,):
            whole = len(samples) - len(samples) % size
            decimate(samples[:whole], self._matrices, self._outputs(whole))
            self._tail = samples[max(0, whole - size) :].copy()

    def _mix_and_filter(self, block: Block) -> bool:
        """Mix and filter in one pass with a kernel. Returns False if the plain code must run."""
        if (kernel := self._kernel) is None:
            return False
        channels, out = _kernel_arguments(block), self._outputs(len(self._tail) + block.size)
        with unless_it_fails(KERNEL, "cpu"):
            tail, level = kernel(self._tail, *channels, self._taps, self._framing.factor, out)
            if level < ABSURD:  # else the plain path finds whether one sample is to blame
                self._tail = tail
                return True
        self._kernel = None
        self._chunker.give_back(len(out))
        return False
