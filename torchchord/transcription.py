"""Timed chord labels: the result that a person reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchchord.errors import UsageError


@dataclass(frozen=True, eq=False)
class Transcription:
    """Chords over time, in the form that mir_eval takes.

    Attributes:
        intervals: (n, 2) start and end times in seconds.
        labels: n Harte labels.
        confidences: (n,) from 0 to 1, each the label's mean probability over its segment, or None.
    """

    intervals: np.ndarray
    labels: list[str]
    confidences: np.ndarray | None = None

    def __post_init__(self) -> None:
        count = len(self.labels)
        intervals = np.asarray(self.intervals, dtype=float)
        if intervals.shape != (count, 2) and (count or intervals.size):
            raise UsageError(f"intervals must have shape ({count}, 2), not {intervals.shape}")
        object.__setattr__(self, "intervals", intervals.reshape(count, 2))

    @property
    def duration(self) -> float:
        """Where the last segment ends."""
        return float(self.intervals[-1, 1]) if self.labels else 0.0

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[tuple[float, float, str]]:
        for (start, end), label in zip(self.intervals.tolist(), self.labels, strict=True):
            yield start, end, label


def run_starts(values: np.ndarray) -> np.ndarray:
    """The indices at which each run of equal values starts."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: len(values)])


def segment_at(song: Transcription, times: np.ndarray) -> np.ndarray:
    """The index of the segment that holds each time, or -1."""
    if not len(song):
        return np.full(np.shape(times), -1)
    index = np.searchsorted(song.intervals[:, 0], times, side="right") - 1
    return np.where(times < song.intervals[index, 1], index, -1)


def excerpt(song: Transcription, start: float, end: float) -> Transcription:
    """What lies between two times, which keeps its own times."""
    times = song.intervals.clip(start, end)
    kept = np.flatnonzero(times[:, 1] > times[:, 0])
    confidences = None if song.confidences is None else song.confidences[kept]
    return Transcription(times[kept], [song.labels[index] for index in kept], confidences)
