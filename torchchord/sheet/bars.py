"""A song cut into bars, with a chord for each beat."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from torchchord.chords.labels import NO_CHORD
from torchchord.transcription import Transcription, segment_at

#: Less than this share of a beat at either end of a song is no bar.
_SHORTEST = 0.5


class Bar(NamedTuple):
    start: float
    #: A Harte label for each beat.
    labels: list[str]


def has_bars(song: Transcription) -> bool:
    return song.metre is not None


def bar_edges(song: Transcription) -> tuple[np.ndarray, int]:
    """From 0 to the song's end, and how many stretches, 0 or 1, come before the first bar."""
    assert song.bars is not None and song.tempo
    shortest = _SHORTEST * 60 / song.tempo
    starts = song.bars[song.bars < song.duration - shortest]
    pickups = int(not len(starts) or starts[0] > shortest)
    return np.r_[0.0, starts[1 - pickups :], song.duration], pickups


def bars_of(song: Transcription) -> tuple[list[Bar], int]:
    """The bars, and how many of them are a pickup. A beat has the chord at its middle."""
    assert song.beats is not None and song.tempo
    (edges, pickups), margin, bars = bar_edges(song), _SHORTEST * 60 / song.tempo, []
    for start, end in itertools.pairwise(edges.tolist()):
        first, stop = np.searchsorted(song.beats, [start + margin, end - margin])
        cuts = np.r_[start, song.beats[first:stop], end]
        found = segment_at(song, (cuts[:-1] + cuts[1:]) / 2)
        bars.append(Bar(start, [NO_CHORD if at < 0 else song.labels[at] for at in found]))
    return bars, pickups
