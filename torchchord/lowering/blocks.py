"""Lowering a stream block by block, into stretches that can each be analysed alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchchord.lowering.layout import Layout

#: About how many lowered samples a stretch holds. Each costs its receiver a message.
STRETCH_SAMPLES = 1 << 20
#: Up to this many multiplications, a BLAS library starts no threads that would fight the workers.
_ONE_THREAD = 1 << 17


class Stretch(NamedTuple):
    """The ``layout.span(frames)`` lowered samples of a song's frames from ``start`` on."""

    samples: np.ndarray
    start: int
    frames: int
    sample_rate: int


def stretch_frames(layout: Layout) -> int:
    """The most frames in one stretch."""
    return max(4, STRETCH_SAMPLES // layout.step - layout.overlap)


def decimate(samples: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Whole rows of samples to the outputs of all but the last row."""
    _, size, outputs = matrices.shape
    rows = samples.reshape(-1, size)
    out = np.empty((len(rows) - 1, outputs), np.float32)
    stack = max(1, _ONE_THREAD // (size * outputs))
    even = len(out) - len(out) % stack
    for start, stop, height in ((0, even, stack), (even, len(out), len(out) - even)):
        if stop > start:
            part = out[start:stop].reshape(-1, height, outputs)
            np.matmul(rows[start:stop].reshape(-1, height, size), matrices[0], out=part)
            part += rows[start + 1 : stop + 1].reshape(-1, height, size) @ matrices[1]
    return out.ravel()


class Lowerer:
    """One song's float32 mono blocks, of any sizes, to its stretches."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._most = layout, stretch_frames(layout)
        #: Input that the filter has yet to pass: the last whole row, and what follows it.
        self._tail = np.zeros(0, np.float32)
        self._lowered: list[np.ndarray] = []
        self._to_drop, self._samples, self._frames = layout.spare, 0, 0

    def push(self, block: np.ndarray) -> Iterator[Stretch]:
        if not self._samples:
            self._filter(block[:1].repeat(self._layout.before))
        self._samples += len(block)
        self._filter(block)
        while sum(map(len, self._lowered)) >= self._to_drop + self._layout.span(self._most):
            yield self._cut(self._most)

    def close(self) -> Iterator[Stretch]:
        self._filter(self._tail[-1:].repeat(self._layout.after))
        while left := self._layout.frames(self._samples) - self._frames:
            yield self._cut(min(left, self._most))

    def _filter(self, block: np.ndarray) -> None:
        matrices = self._layout.matrices
        size = matrices.shape[1]
        # Only the seam is copied: the tail, and the block up to the end of its first whole row.
        first = -len(self._tail) % size
        seam = np.concatenate([self._tail, block[: first + size]])
        for samples in (seam, block[first:]) if len(block) > first + size else (seam,):
            whole = len(samples) - len(samples) % size
            if whole > size:
                self._lowered.append(decimate(samples[:whole], matrices))
            self._tail = samples[max(0, whole - size) :].copy()

    def _cut(self, frames: int) -> Stretch:
        layout, start = self._layout, self._frames
        lowered = np.concatenate(self._lowered)[self._to_drop :]
        self._lowered, self._to_drop = [lowered[frames * layout.step :]], 0
        self._frames += frames
        return Stretch(lowered[: layout.span(frames)], start, frames, layout.sample_rate)
