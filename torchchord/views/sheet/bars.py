"""Cuts a song into bars, with a chord for each beat, and arranges the bars in a sheet's rows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchchord.chords.keys import Key
from torchchord.chords.labels import NO_CHORD
from torchchord.chords.respelling import keys_of
from torchchord.chords.transcription import Transcription, beat_ends, first_beats
from torchchord.core.transcription import excerpt, segment_at

PER_ROW = 4
#: If a chord extends outside the bars by fewer seconds than this, it is shown only in the bars.
_SHORTEST = 0.6
#: A tempo has changed if ``_STEADY_BARS`` bars in a row differ from it by the share ``_NEW_TEMPO``.
_STEADY_BARS, _NEW_TEMPO = 3, 0.07


class Bar(NamedTuple):
    start: float
    end: float
    #: A Harte label for each beat, or a single label where there is no beat.
    labels: list[str]
    counted: bool = True


class SheetRow(NamedTuple):
    """Bars, or chords outside the bars, with any new key, metre or tempo that starts here."""

    bars: list[Bar]
    #: The number of beats in a whole bar.
    metre: int
    new_key: Key | None = None
    new_metre: int | None = None
    new_tempo: int | None = None


def has_bars(song: Transcription) -> bool:
    return song.metre is not None


def _uncounted(song: Transcription, start: float, end: float, before: str) -> Iterator[Bar]:
    """The chords outside the bars, without silence at the song's ends or a chord that rings on."""
    for first, last, label in excerpt(song, start, end):
        outer = label == NO_CHORD and (first <= 0 or last >= song.duration)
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


def _metres(bars: Sequence[Bar], usual: int) -> list[int]:
    """The metre in force at each bar. It changes where two bars in a row have a new length."""
    sizes, metres = [len(bar.labels) * bar.counted for bar in bars], list[int]()
    steady = [a if a == b else 0 for a, b in itertools.pairwise([*sizes, 0])]
    for size in steady:
        metres.append(size or (metres[-1] if metres else next(filter(None, steady), usual)))
    return metres


def tempo_changes(bars: Sequence[Bar]) -> dict[int, int]:
    """Each tempo in BPM, by the index of the bar at which it starts. The first is at index 0."""
    counted = [index for index, bar in enumerate(bars) if bar.counted and bar.end > bar.start]
    tempi = np.array([60 * len(bars[n].labels) / (bars[n].end - bars[n].start) for n in counted])
    starts = [0] * bool(counted)
    for at in range(_STEADY_BARS, len(tempi) - _STEADY_BARS + 1):
        shares = tempi[at : at + _STEADY_BARS] / np.median(tempi[starts[-1] : at]) - 1
        if at - starts[-1] >= _STEADY_BARS and max(shares.min(), -shares.max()) > _NEW_TEMPO:
            starts.append(at)
    sections = itertools.pairwise([*starts, len(tempi)])
    return {a and counted[a]: round(float(np.median(tempi[a:b]))) for a, b in sections}


def rows_of(song: Transcription) -> list[SheetRow]:
    """A new key, metre or tempo starts a row. A short bar ends its row, as it ends a phrase."""
    bars = bars_of(song)
    metres, tempi = _metres(bars, song.metre or 0), tempo_changes(bars)
    starts = np.array([bar.start for bar in bars])
    keys = {int(np.abs(starts - time).argmin()): key for time, key in keys_of(song)[1:] if bars}
    rows: list[SheetRow] = []
    for index, (bar, metre) in enumerate(zip(bars, metres, strict=True)):
        new_metre = metre if metre and (not index or metre != metres[index - 1]) else None
        row = SheetRow([bar], metre, keys.get(index), new_metre, tempi.get(index))
        before = rows[-1].bars if rows else []
        goes_on = 0 < len(before) < PER_ROW and before[-1].counted == bar.counted
        if goes_on and not any(row[2:]) and (not bar.counted or len(before[-1].labels) == metre):
            before.append(bar)
        else:
            rows.append(row)
    return rows
