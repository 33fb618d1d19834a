"""Cuts a song into bars, with a chord for each beat."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchchord.chords.labels import NO_CHORD
from torchchord.chords.transcription import Transcription, beat_ends, first_beats
from torchchord.core.transcription import excerpt, segment_at

#: If a chord extends outside the bars by fewer seconds than this, it is shown only in the bars.
_SHORTEST = 0.6


class Bar(NamedTuple):
    start: float
    end: float
    #: A Harte label for each beat, or a single label where there is no beat.
    labels: list[str]
    counted: bool = True


def has_bars(song: Transcription) -> bool:
    return song.metre is not None


def _uncounted(song: Transcription, start: float, end: float, before: str) -> Iterator[Bar]:
    """The chords between two times outside the bars, each as a ``Bar`` that is not counted.

    Silence at the song's ends is left out. So is the chord ``before``, if it only rings on.
    """
    for first, last, label in excerpt(song, start, end):
        outer = label == NO_CHORD and (first <= song.intervals[0, 0] or last >= song.duration)
        is_whole = label != NO_CHORD and (song.intervals == (first, last)).all(1).any()
        rings_on = first == start and label == before
        if (is_whole or last - first > _SHORTEST) and not outer and not rings_on:
            yield Bar(first, last, [label], counted=False)


def bars_of(song: Transcription) -> list[Bar]:
    """Each beat gets the chord that sounds at its middle."""
    if not has_bars(song) or song.beats is None or song.bars is None:
        return [Bar(start, end, [label], counted=False) for start, end, label in song]
    beats = song.beats[song.beats < song.duration]
    ends = np.minimum(beat_ends(beats), song.duration)
    labels = np.array([*song.labels, NO_CHORD])[segment_at(song, (beats + ends) / 2)].tolist()
    firsts = first_beats(beats, song.bars)
    bars, time, before = list[Bar](), 0.0, ""
    for first, stop in itertools.pairwise([*firsts.tolist(), len(beats)]):
        bars += _uncounted(song, time, beats[first], before) if beats[first] > time else ()
        bars.append(Bar(float(beats[first]), float(ends[stop - 1]), labels[first:stop]))
        time, before = bars[-1].end, labels[stop - 1]
    return _without_ring_out([*bars, *_uncounted(song, time, song.duration, before)], song.metre)


def _without_ring_out(bars: list[Bar], metre: int | None) -> list[Bar]:
    """Drops final bars that have no chord, and a partial bar in which the last chord dies away."""
    while len(bars) > 1:
        chords = [label for label in bars[-1].labels if label != NO_CHORD]
        if chords and (len(chords) == metre or set(chords) != {bars[-2].labels[-1]}):
            break
        bars = bars[:-1]
    return bars
