"""What the players are given, and what they hand to the instruments."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from torchchord.chords.labels import Chord, parse_chord

#: The front end works at this rate, so nothing higher is made.
RATE = 11025

Random = np.random.Generator
T = TypeVar("T")


class Note(NamedTuple):
    start: float
    seconds: float
    pitch: int
    gain: float = 1.0


class Span(NamedTuple):
    """One chord of a progression. Its beats start at its start and end at its end."""

    label: str
    beats: np.ndarray

    @property
    def start(self) -> float:
        return float(self.beats[0])

    @property
    def end(self) -> float:
        return float(self.beats[-1])

    @property
    def chord(self) -> Chord | None:
        return parse_chord(self.label, extensions=True)

    def ticks(self, per_beat: int) -> np.ndarray:
        """The beats cut into parts, with the end."""
        count = len(self.beats) - 1
        return np.interp(np.arange(count * per_beat + 1) / per_beat, range(count + 1), self.beats)


def pick(options: dict[T, float], rng: Random) -> T:
    """One of the keys, with chances in proportion to the values."""
    weights = np.cumsum(list(options.values()))
    return list(options)[int(np.searchsorted(weights, rng.random() * weights[-1]))]


def pitch_classes(chord: Chord) -> list[int]:
    return [(chord.root + tone) % 12 for tone in chord.tones]


def hertz(pitch: np.ndarray | float) -> np.ndarray:
    return 440 * 2 ** ((np.asarray(pitch) - 69) / 12)


def scale_of(spans: list[Span]) -> set[int]:
    """The major scale that holds most of the chords' time."""
    seconds = np.zeros(12)
    for span in spans:
        if span.chord:
            seconds[pitch_classes(span.chord)] += span.end - span.start
    scales = (np.arange(12)[:, None] + [0, 2, 4, 5, 7, 9, 11]) % 12
    return set(scales[seconds[scales].sum(1).argmax()].tolist())


def scale_over(chord: Chord, scale: set[int]) -> set[int]:
    """The scale, in which a foreign chord tone takes the place of a neighbour."""
    tones = set(pitch_classes(chord))
    beside = {(tone + step) % 12 for tone in tones - scale for step in (-1, 1)}
    return scale - beside | tones
