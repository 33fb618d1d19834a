"""Lowering a stream block by block, into stretches that can each be analysed alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchchord.kernels.choice import find_kernel, unless_it_fails
from torchchord.lowering.downmix import ABSURD, Block
from torchchord.lowering.layout import Layout

#: About how many lowered samples a stretch holds. Each costs its receiver a message.
STRETCH_SAMPLES = 1 << 20
#: Up to this many multiplications, a BLAS library starts no threads that would fight the workers.
_ONE_THREAD = 1 << 17
#: Room past a stretch, for the block that completes it.
_SLACK = 1 << 17
KERNEL = "samples.mix_and_decimate"
#: The seconds that the kernel saves.
SAVING_PER_SAMPLE = 1.5e-9
_KERNEL_TYPES = (np.dtype(np.int16), np.dtype(np.int32), np.dtype(np.float32))


class Stretch(NamedTuple):
    """The ``layout.span(frames)`` lowered samples of a song's frames from ``start`` on."""

    samples: np.ndarray
    start: int
    frames: int
    sample_rate: int


def stretch_frames(layout: Layout) -> int:
    """The most frames in one stretch."""
    return max(4, STRETCH_SAMPLES // layout.step - layout.overlap)


def decimate(samples: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Whole rows of samples to the outputs of all but the last row."""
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


class Lowerer:
    """One song's blocks, of any sizes, to its stretches."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._most, self._matrices = layout, stretch_frames(layout), layout.matrices
        self._taps = np.ascontiguousarray(self._matrices[0, :, 0])  # without the last, which is 0
        #: Mono input that the filter has yet to pass: the last whole row, and what follows it.
        self._tail = np.zeros(0, np.float32)
        #: The outputs that no stretch has finished with are ``lowered[start:stop]``.
        self._lowered, self._start, self._stop = self._tail, layout.spare, 0
        self._samples = self._frames = 0

    def push(self, block: Block) -> list[Stretch]:
        if not self._samples:
            first = block._replace(channels=tuple(channel[:1] for channel in block.channels))
            self._filter(self._layout.ends * first.mono().repeat(self._layout.before))
        self._samples += block.size
        if not self._mix_and_filter(block):
            self._filter(block.mono())
        stretches = []
        while self._stop - self._start >= self._layout.span(self._most):
            stretches.append(self._cut(self._most))
        return stretches

    def at_once(self, frames: int) -> Stretch:
        """The next frames as soon as ``layout.needed`` says, for audio that is still coming."""
        stretch, known = self._cut(frames), (frames - 1) * self._layout.step + self._layout.window
        samples = np.full(self._layout.span(frames), stretch.samples[:known].mean())
        samples[:known] = stretch.samples[:known]
        return stretch._replace(samples=samples)

    def close(self) -> list[Stretch]:
        self._filter(self._layout.ends * self._tail[-1:].repeat(self._layout.after))
        left = self._layout.frames(self._samples) - self._frames
        return [self._cut(min(frames, self._most)) for frames in range(left, 0, -self._most)]

    def _outputs(self, samples: int) -> np.ndarray:
        """The place for so many samples' outputs. Stretches that were cut stay as they are."""
        _, size, outputs = self._matrices.shape
        count = max(0, samples // size - 1) * outputs
        if self._stop + count > len(self._lowered):
            done = min(self._start, self._stop)
            kept = self._lowered[done : self._stop]
            self._lowered = np.empty(self._layout.span(self._most) + 2 * count + _SLACK, np.float32)
            self._lowered[: len(kept)] = kept
            self._start, self._stop = self._start - done, len(kept)
        self._stop += count
        return self._lowered[self._stop - count : self._stop]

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
        """Both in one pass, if there is a kernel for it. Says whether that was done."""
        kernel, factor = (
            find_kernel(KERNEL, "cpu", SAVING_PER_SAMPLE * block.size),
            self._layout.factor,
        )
        if kernel is None or factor == 1:
            return False
        out = self._outputs(len(self._tail) + block.size)
        channels = _kernel_arguments(block)
        with unless_it_fails(KERNEL, "cpu"):
            tail, level = kernel(self._tail, *channels, self._taps, factor, out)
            if level < ABSURD:  # else the plain path finds whether one sample is to blame
                self._tail = tail
                return True
        self._stop -= len(out)
        return False

    def _cut(self, frames: int) -> Stretch:
        layout, start = self._layout, self._frames
        samples = self._lowered[self._start : min(self._stop, self._start + layout.span(frames))]
        self._start += frames * layout.step
        self._frames += frames
        return Stretch(samples, start, frames, layout.sample_rate)
