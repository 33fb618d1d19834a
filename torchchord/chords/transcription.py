"""Timed chord labels: the result that a person reads."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.core.errors import UsageError
from torchchord.core.metre import time_signature
from torchchord.core.public import public
from torchchord.core.transcription import TimedLabels, excerpt, run_starts

#: A gap between beats is a rest if it is this many times as long as the gaps around it.
_REST = 1.8
#: A beat counts towards the tempo if its length is within this share of the median length.
USUAL_BEAT = 0.15
#: The format version of ``to_dict``, and so of JSON files.
JSON_VERSION = 1
CONFIDENCES = ("confidence", "key_confidence", "beat_confidence")
#: The scalar attributes that JSON files and tables store under the same names.
FIGURES = ("chord_share", "confidence", "key_confidence")
FIGURES_OF_BEATS = ("tempo", "metre", "time_signature", "beat_confidence")

#: The start, the end and the name of each key.
TimedKeys = tuple[tuple[float, float, str], ...]


@public
@dataclass(frozen=True, eq=False)
class Transcription(TimedLabels):
    """Chords over time, in the form that mir_eval takes.

    Attributes:
        intervals: (n, 2) start and end times in seconds.
        labels: n Harte labels.
        confidences: (n,) from 0 to 1, each the label's mean probability over its segment, or None.
        tuning: the pitch of A in Hz that the chords were heard at, or None.
        key: the key that lasts longest, as in ``Ab major`` or ``F# minor``, or None.
        beats: the times of the beats, if tracked or given. Music without a steady beat has none.
        bars: the times of the beats that start a bar.
        beat_length: in quarter notes; 1.5 in 6/8, whose bars have two beats.
        warnings: what was wrong with the input, such as a part that could not be read.
        keys: the start, the end and the name of each key in turn. Empty if they are not known.
        confidence: of the time that has a chord, the share whose triad is expected to be right.
            It is 0 without chords. By default it is the mean of the chords' ``confidences``.
        key_confidence: the mean probability of the local key; None if the key was given, or
            was found from labels.
        beat_confidence: the F-measure that the tracker expects; None if no beats were tracked.
        id: the recording's name, in a result of ``transcribe_many`` or of ``read_table``.
        metadata: from ``read_table``, the columns that describe the recording's data set sample.
    """

    tuning: float | None = None
    key: str | None = None
    beats: np.ndarray | None = None
    bars: np.ndarray | None = None
    beat_length: float = 1.0
    warnings: tuple[str, ...] = ()
    keys: TimedKeys = ()
    confidence: float | None = None
    key_confidence: float | None = None
    beat_confidence: float | None = None
    id: str | None = None
    metadata: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.confidence is None and self.confidences is not None:
            object.__setattr__(self, "confidence", _mean_over_chords(self, self.confidences))

    @property
    def chord_share(self) -> float:
        """The share of the time that has a chord."""
        whole = float(np.diff(self.intervals).sum())
        return round(float(_chord_seconds(self).sum()) / whole, 4) if whole else 0.0

    @property
    def tempo(self) -> float | None:
        """Beats a minute, from the mean length of the beats that are near the median length."""
        if self.beats is None or len(self.beats) < 2:
            return None
        gaps = np.diff(self.beats)
        usual = np.quantile(gaps, 0.5, method="lower")
        beat = float(gaps[np.abs(gaps - usual) <= USUAL_BEAT * usual].mean())
        return max(0.1, round(60 / beat, 1))

    @property
    def metre(self) -> int | None:
        """How many beats most bars have."""
        if self.beats is None or self.bars is None or len(self.bars) < 2:
            return None
        return int(np.bincount(np.diff(np.searchsorted(self.beats, self.bars))).argmax())

    @property
    def time_signature(self) -> str | None:
        """The time signature of most bars, such as ``4/4`` or ``6/8``."""
        return None if self.metre is None else time_signature(self.metre, self.beat_length)

    def to_dict(self, source: str = "") -> dict[str, Any]:
        """What the JSON file holds, in plain Python types. ``source`` names the recording."""
        document: dict[str, Any] = {"format_version": JSON_VERSION, "source": source}
        document |= {"duration": round(self.duration, 6), "tuning": self.tuning, "key": self.key}
        document["keys"] = key_rows(self.keys)
        document |= {name: getattr(self, name) for name in FIGURES}
        if self.beats is not None and self.bars is not None:
            document |= {name: getattr(self, name) for name in FIGURES_OF_BEATS}
            document |= {"beats": self.beats.round(6).tolist(), "bars": self.bars.round(6).tolist()}
        sure = self.confidences
        known = [None] * len(self) if sure is None else sure.round(4).tolist()
        segments = [
            {"start": round(start, 6), "end": round(end, 6), "label": label, "confidence": share}
            for (start, end, label), share in zip(self, known, strict=True)
        ]
        return document | {"warnings": list(self.warnings), "segments": segments}

    def crop(self, start: float, end: float) -> Self:
        """The chords, beats, bars and keys between two times.

        Times still count from the start of the recording. The three confidences stay those of the
        whole recording. Each becomes 0 if the crop has no chord, no key, or fewer than two beats.
        """
        if not (isinstance(start, numbers.Real) and isinstance(end, numbers.Real) and start < end):
            raise UsageError(f"expected seconds with start < end, not {start!r} and {end!r}")
        part = excerpt(self, start, end)
        beats, bars = (
            None if times is None else times[(times >= start) & (times < end)]
            for times in (self.beats, self.bars)
        )
        clipped = ((max(first, start), min(last, end), name) for first, last, name in self.keys)
        keys = tuple((first, last, name) for first, last, name in clipped if first < last)
        key = longest_key(keys) if self.keys else self.key
        part = replace(part, beats=beats, bars=bars, keys=keys, key=key)
        left = zip(CONFIDENCES, (part.chord_share, key, part.tempo), strict=True)
        zeros: Any = {name: 0.0 for name, is_left in left if getattr(self, name) and not is_left}
        return replace(part, **zeros)

    def to_text(self, style: str = "names", by: str = "change") -> str:
        """The chords on one line, such as ``Am F C G`` or ``i | bVI | bIII bVII``.

        Args:
            style: ``names`` as on a lead sheet, or ``roman`` for numerals in the local key.
            by: ``change`` writes each chord once. ``bar`` also writes bar lines, if there are any.
        """
        from torchchord.chords.text import to_text  # That module imports this one.

        return to_text(self, style, by)


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class Alignment(Transcription):
    """A chart's chords with their times.

    Attributes:
        fit: from 0 to 1, how closely the recording follows the chart.
        transpose: the semitones by which the chart's chords were moved to fit.
    """

    fit: float = 1.0
    transpose: int = 0


def _chord_seconds(song: Transcription) -> np.ndarray:
    """(n,): the length of each segment. It is 0 without a chord, or without a finite end."""
    seconds = np.diff(song.intervals)[:, 0]
    has_chord = np.array([label not in (NO_CHORD, UNKNOWN) for label in song.labels], bool)
    return np.where(has_chord & np.isfinite(seconds), seconds, 0)


def _mean_over_chords(song: Transcription, values: np.ndarray) -> float:
    """The mean of the segments' ``values`` over the time that has a chord, or 0 without chords."""
    seconds = _chord_seconds(song)
    return round(float(seconds @ values / seconds.sum()), 4) if seconds.any() else 0.0


def timed_keys(names: Sequence[str] | np.ndarray, edges: np.ndarray) -> TimedKeys:
    """Merges neighbours that have the same key. ``edges`` has one more entry than ``names``."""
    starts = run_starts(np.asarray(names))
    times = np.r_[edges[starts], edges[-1]].tolist()
    return tuple(zip(times, times[1:], [str(names[start]) for start in starts], strict=False))


def longest_key(keys: TimedKeys) -> str | None:
    seconds = defaultdict[str, float](float)
    for start, end, name in keys:
        seconds[name] += end - start
    return max(seconds, key=seconds.__getitem__, default=None)


def key_rows(keys: TimedKeys) -> list[dict[str, Any]]:
    """The keys as JSON files and tables hold them."""
    return [{"start": round(start, 6), "end": round(end, 6), "key": n} for start, end, n in keys]


def places_in_bars(song: Transcription) -> list[int | None]:
    """Each beat's place in its bar from 1, counted backwards before the first bar."""
    if song.beats is None or song.bars is None or song.metre is None:
        return [None] * (0 if song.beats is None else len(song.beats))
    firsts, beats = np.searchsorted(song.beats, song.bars), np.arange(len(song.beats))
    since = beats - firsts[(np.searchsorted(firsts, beats, side="right") - 1).clip(0)]
    return (np.where(since < 0, since % song.metre, since) + 1).tolist()


def beat_ends(beats: np.ndarray) -> np.ndarray:
    """Where each beat ends. The last beat, and a beat before a rest, repeat the previous length."""
    gaps = np.diff(beats)
    if not len(gaps):
        return beats + 0.5
    before, after = np.r_[gaps[:1], gaps], np.r_[gaps, np.inf]
    rests = after > _REST * np.maximum(before, np.r_[gaps[1:], 0, 0][: len(beats)])
    return np.where(rests, (beats + before).round(4), np.r_[beats[1:], 0])


def first_beats(beats: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """The indices of the first beat, and of each beat that starts a bar or follows a rest."""
    after_a_rest = beats > np.r_[-np.inf, beat_ends(beats)[:-1]]
    return np.flatnonzero(np.isin(beats, bars) | after_a_rest)
