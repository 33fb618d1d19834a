"""The segments of a transcription, with labels as plain text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from torchchord.core.errors import UsageError

Song = TypeVar("Song", bound="TimedLabels")


@dataclass(frozen=True, eq=False)
class TimedLabels:
    """The base class of ``Transcription``. The fields are documented there."""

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


def edges_of(song: TimedLabels) -> np.ndarray:
    """(n + 1,): where each segment of a song without gaps starts, and where the last one ends."""
    return np.r_[song.intervals[:, 0], song.duration]


def segment_at(song: TimedLabels, times: np.ndarray) -> np.ndarray:
    """The index of the segment that holds each time, or -1."""
    if not len(song):
        return np.full(np.shape(times), -1)
    index = np.searchsorted(song.intervals[:, 0], times, side="right") - 1
    return np.where(times < song.intervals[index, 1], index, -1)


def excerpt(song: Song, start: float, end: float) -> Song:
    """The segments between two times. Their times still count from the start of the song."""
    times = song.intervals.clip(start, end)
    kept = np.flatnonzero(times[:, 1] > times[:, 0])
    confidences = None if song.confidences is None else song.confidences[kept]
    labels = [song.labels[index] for index in kept]
    return replace(song, intervals=times[kept], labels=labels, confidences=confidences)
