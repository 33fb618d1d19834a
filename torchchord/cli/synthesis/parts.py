"""What each player plays over a chord progression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchchord.chords.labels import Chord

_MAJOR_SCALE = np.array([0, 2, 4, 5, 7, 9, 11])


class PlayedBar(NamedTuple):
    """One chord, or none, and the times of its half beats, ends included."""

    chord: Chord | None
    ticks: np.ndarray


class Note(NamedTuple):
    start: float
    seconds: float
    pitch: int
    gain: float = 1.0


def classes(chord: Chord) -> list[int]:
    return [(chord.root + tone) % 12 for tone in chord.tones]


def scale_of(bars: list[PlayedBar]) -> list[int]:
    """The major scale that holds most of the progression."""
    weight = np.zeros(12)
    for chord, ticks in bars:
        weight[classes(chord) if chord else []] += len(ticks)
    tonic = max(range(12), key=lambda tonic: weight[(tonic + _MAJOR_SCALE) % 12].sum())
    return ((tonic + _MAJOR_SCALE) % 12).tolist()


def _above(pitch_class: int, lowest: int) -> int:
    return lowest + (pitch_class - lowest) % 12


def _local_scale(chord: Chord, scale: list[int]) -> list[int]:
    """The scale, bent to the chord's own tones."""
    own = classes(chord)
    foreign = [tone for tone in own if tone not in scale]
    return own + [p for p in scale if all((p - tone) % 12 not in (1, 11) for tone in foreign)]


def _voicing(
    chord: Chord, lowest: int, rooted: bool, colour: list[int], rng: np.random.Generator
) -> list[int]:
    tones = classes(chord)
    if len(tones) > 3 and chord.tones[2] == 7 and rng.random() < 0.3:
        del tones[2]
    tones += colour
    if not rooted:
        return sorted({_above(tone, lowest) for tone in tones} | {_above(tones[0], lowest + 5)})
    bottom = _above(chord.root + chord.bass, lowest)
    upper = {_above(tone, bottom + int(rng.integers(3, 14))) for tone in tones}
    doubled = {_above(int(rng.choice(tones)), bottom + 12) for _ in range(rng.integers(3))}
    return sorted({bottom} | upper | doubled)


def accompaniment(
    bars: list[PlayedBar], scale: list[int], style: str, lowest: int, rng: np.random.Generator
) -> Iterator[Note]:
    """``style`` is held, strum or arpeggio. Low parts put the bass at the bottom."""
    rhythm = rng.random(8) < rng.uniform(0.2, 1)
    legato, spread = rng.choice([0.5, 1, 1, 1]), rng.uniform(0, 0.015)
    colourful, thin = rng.choice([0, 0, 0.2, 0.6]), rng.choice([0, 0.1, 0.3])
    for chord, ticks in bars:
        if chord is None:
            continue
        extras = [(chord.root + step) % 12 for step in (2, 2, 9, 5) if rng.random() < colourful / 3]
        extras = [tone for tone in extras if tone in _local_scale(chord, scale)]
        pitches = _voicing(chord, lowest, lowest < 48, extras, rng)
        count = len(ticks) - 1
        if style == "arpeggio":
            for i in range(count):
                ring = min(ticks[-1] - ticks[i], 4 * legato**2 * (ticks[1] - ticks[0]))
                yield Note(ticks[i], ring, pitches[i % len(pitches)])
                if rng.random() < 0.5:
                    yield Note(ticks[i], ring, int(rng.choice(pitches)), 0.7)
            continue
        hits = [i for i in range(count) if i % 8 == 0 or (style != "held" and rhythm[i % 8])]
        for i, following in zip(hits, [*hits[1:], count], strict=True):
            seconds = (ticks[following] - ticks[i]) * (1 if style == "held" else legato)
            for order, pitch in enumerate(pitches):
                if rng.random() > thin:
                    yield Note(ticks[i] + order * spread, seconds, pitch)


def bass_line(bars: list[PlayedBar], scale: list[int], rng: np.random.Generator) -> Iterator[Note]:
    lowest, step = int(rng.integers(28, 38)), int(rng.choice([1, 2, 2, 3, 4, 8]))
    wandering, legato = rng.choice([0, 0.2, 0.4, 0.8]), rng.uniform(0.6, 1)
    for chord, ticks in bars:
        if chord is None:
            continue
        for i in range(0, len(ticks) - 1, step):
            tone = chord.root + chord.bass
            if i and rng.random() < wandering * (0.3 if chord.bass else 1):
                fifth = classes(chord)[:3][-1]
                tone = rng.choice([fifth] * 6 + classes(chord) * 2 + _local_scale(chord, scale))
            seconds = (ticks[min(i + step, len(ticks) - 1)] - ticks[i]) * legato
            yield Note(ticks[i], seconds, _above(int(tone), lowest) + 12 * (rng.random() < 0.1))


def melody(bars: list[PlayedBar], scale: list[int], rng: np.random.Generator) -> Iterator[Note]:
    centre = pitch = int(rng.integers(54, 78))
    consonance, singing = rng.uniform(0.3, 0.8), True
    for chord, ticks in bars:
        i = 0
        while chord and i < len(ticks) - 1:
            stop = min(i + int(rng.choice([1, 1, 1, 2, 2, 3, 4, 6])), len(ticks) - 1)
            singing ^= rng.random() < (0.08 if singing else 0.25)
            stable = rng.random() < consonance + 0.1 * (stop - i - 1)
            allowed = classes(chord) if stable else _local_scale(chord, scale)
            aim = pitch + 0.25 * (centre - pitch) + rng.normal(0, 2.5)
            near = [_above(tone, round(aim) - 6) for tone in allowed]
            pitch = near[int(np.argmin(np.abs(np.array(near) - aim)))]
            if singing:
                yield Note(ticks[i], ticks[stop] - ticks[i], pitch)
            i = stop


def drum_pattern(bars: list[PlayedBar], rng: np.random.Generator) -> Iterator[tuple[float, str]]:
    chances = {
        "kick": np.array([1, 0.1, 0.1, 0.3, 0.9, 0.3, 0.1, 0.1]),
        "snare": np.array([0, 0, 1, 0.05, 0, 0.05, 1, 0.1]),
        "hat": np.full(8, 0.9),
        "tom": np.full(8, rng.choice([0, 0.1, 0.4])),
        "block": np.full(8, rng.choice([0, 0, 0.4])),
    }
    pattern = {drum: rng.random(8) < chance for drum, chance in chances.items()}
    for i, time in enumerate(np.concatenate([ticks[:-1] for _, ticks in bars])):
        for drum, hits in pattern.items():
            if hits[i % 8] != (rng.random() < 0.02):
                yield float(time), drum
