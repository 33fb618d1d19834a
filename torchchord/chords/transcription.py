"""Timed chord labels: the result that a person reads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchchord.core.metre import time_signature
from torchchord.core.public import public
from torchchord.core.transcription import TimedLabels, run_starts

#: A gap between beats is a rest if it is this many times as long as the gaps around it.
_REST = 1.8
#: A beat counts towards the tempo if its length is within this share of the median length.
USUAL_BEAT = 0.15
#: The format version of ``to_dict``, and so of JSON files.
JSON_VERSION = 1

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
        beats: their times, if they were tracked or given. Music without a pulse has none.
        bars: the times of the beats that start a bar.
        beat_length: in quarter notes; 1.5 in 6/8, whose bars have two beats.
        warnings: what was wrong with the input, such as a part that could not be read.
        keys: the start, the end and the name of each key in turn. Empty if they are not known.
    """

    tuning: float | None = None
    key: str | None = None
    beats: np.ndarray | None = None
    bars: np.ndarray | None = None
    beat_length: float = 1.0
    warnings: tuple[str, ...] = ()
    keys: TimedKeys = ()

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
        if self.beats is not None and self.bars is not None:
            document |= {name: getattr(self, name) for name in ("tempo", "metre", "time_signature")}
            document |= {"beats": self.beats.round(6).tolist(), "bars": self.bars.round(6).tolist()}
        sure = self.confidences
        known = [None] * len(self) if sure is None else sure.round(4).tolist()
        segments = [
            {"start": round(start, 6), "end": round(end, 6), "label": label, "confidence": share}
            for (start, end, label), share in zip(self, known, strict=True)
        ]
        return document | {"warnings": list(self.warnings), "segments": segments}


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class Alignment(Transcription):
    """A chart's chords with their times.

    Attributes:
        fit: from 0 to 1, how closely the recording follows the chart.
        transpose: the semitones by which its chords were moved to fit.
    """

    fit: float = 1.0
    transpose: int = 0


def timed_keys(names: Sequence[str] | np.ndarray, edges: np.ndarray) -> TimedKeys:
    """Joins the runs of one key. There is one more edge than there are names."""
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
