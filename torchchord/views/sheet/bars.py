"""Arranges a song's bars in a sheet's rows."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchchord.chords.bars import Bar, bars_of
from torchchord.chords.keys import Key
from torchchord.chords.respelling import keys_of
from torchchord.chords.transcription import Transcription

PER_ROW = 4
#: A tempo has changed if ``_STEADY_BARS`` bars in a row differ from it by the share ``_NEW_TEMPO``.
_STEADY_BARS, _NEW_TEMPO = 3, 0.07


class SheetRow(NamedTuple):
    """Bars, or chords outside the bars, with any new key, metre or tempo that starts here."""

    bars: list[Bar]
    #: The number of beats in a whole bar.
    metre: int
    new_key: Key | None = None
    new_metre: int | None = None
    new_tempo: int | None = None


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
