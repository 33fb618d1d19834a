"""Which keys or frets a player takes for a chord."""

from __future__ import annotations

import functools
import itertools

from scripts.training.audio.score import Random, pick, pitch_classes
from torchchord.chords.labels import Chord

_STRINGS = (40, 45, 50, 55, 59, 64)


def above(floor: int, pitch_class: int) -> int:
    """The lowest such pitch from ``floor`` up."""
    return floor + (pitch_class - floor) % 12


def bass_of(chord: Chord, floor: int) -> int:
    return above(floor, chord.root + chord.bass)


def close(chord: Chord, floor: int) -> list[int]:
    """Every tone once, within the octave from ``floor``."""
    return sorted(above(floor, tone) for tone in pitch_classes(chord))


def spread(chord: Chord, floor: int) -> list[int]:
    """The same with every second tone an octave up."""
    return sorted(pitch + 12 * (index % 2) for index, pitch in enumerate(close(chord, floor)))


def keyboard(chord: Chord, style: str, low: int, high: int) -> list[int]:
    """The bass is the lowest note, from ``low`` up. The right hand starts at ``high``."""
    bass = bass_of(chord, low)
    if style in ("close", "spread"):
        return sorted({bass, *(close if style == "close" else spread)(chord, bass)})
    fifth = [above(bass + 1, chord.root + 7)] if 7 in chord.tones else []
    left = {"bass": [], "octave": [bass + 12], "fifth": fifth, "full": [*fifth, bass + 12]}
    right = (spread if style == "open" else close)(chord, max(high, bass + 1))
    if style == "full":
        right.append(right[0] + 12)
    return sorted({bass, *left.get(style, []), *right})


@functools.cache
def _shapes(chord: Chord, position: int) -> list[list[int]]:
    """What a hand at that fret can hold: all tones but perhaps the fifth, over the chord's bass."""
    tones, bass = set(pitch_classes(chord)), (chord.root + chord.bass) % 12
    needed = tones - ({(chord.root + 7) % 12} if len(tones) > 3 else set())
    frets, found = range(position, position + 4), []
    for first in range(3):
        lowest = [p for fret in frets if (p := _STRINGS[first] + fret) % 12 == bass]
        others = [
            [p for fret in frets if (p := string + fret) % 12 in tones] or [0]
            for string in _STRINGS[first + 1 :]
        ]
        for shape in itertools.product(lowest, *others):
            pitches = sorted(set(shape) - {0})
            if needed <= {pitch % 12 for pitch in pitches} and pitches[0] % 12 == bass:
                found.append(pitches)
    return found


def guitar(chord: Chord, position: int, rng: Random) -> list[int]:
    """A shape near that fret."""
    for fret in sorted(range(11), key=lambda fret: abs(fret - position)):
        if shapes := _shapes(chord, fret):
            return shapes[rng.integers(len(shapes))]
    return keyboard(chord, "bass", 40, 52)


def coloured(chord: Chord, scale: set[int], rng: Random) -> Chord:
    """What a player makes of a lead sheet's chord: a sixth, seventh or ninth more, another bass."""
    free = [t for t in (2, 2, 9, 10, 10, 11, 5) if (chord.root + t) % 12 in scale]
    tones = set(chord.tones)
    for tone in rng.permutation(free)[: rng.integers(3)].tolist():
        if not {tone - 1, tone + 1} & tones - {3} and len(tones) < 5:
            tones.add(tone)
    bass = chord.bass if rng.random() < 0.75 else int(rng.choice(chord.tones))
    return Chord(chord.root, tuple(sorted(tones)), bass)


def pedal_tones(scale: set[int], rng: Random) -> set[int]:
    """One or two of the pitch classes of a major ``scale`` that songs hold over every chord."""
    tonic = next(tone for tone in scale if {(tone + 5) % 12, (tone + 11) % 12} <= scale)
    steps = pick({(0, 7): 3, (0,): 2, (7,): 2, (4, 9): 1, (0, 4): 1, (2, 7): 1, (4,): 0.7}, rng)
    return {(tonic + step) % 12 for step in steps}


def in_texture(chord: Chord, texture: str, scale: set[int], pedal: set[int], rng: Random) -> Chord:
    """The tones that a player takes: ``whole``, ``two tones``, ``pedal`` or ``coloured``."""
    tones = set(chord.tones)
    if texture == "coloured" and (chord.root + 2) % 12 in scale:
        tones.add(2)
    elif texture == "two tones":
        tones.remove(chord.tones[rng.integers(min(3, len(tones)))])
    elif texture == "pedal":
        held = {(tone - chord.root) % 12 for tone in pedal}
        tones = held | {t for t in tones if not {(t - 1) % 12, t + 1} & held and rng.random() < 0.7}
    return chord._replace(tones=tuple(sorted(tones)))


def rootless(chord: Chord, floor: int, tensions: float, rng: Random) -> list[int]:
    """A jazz voicing without the root.

    ``tensions`` is the chance of adding a ninth, and the chance that a sixth replaces the fifth of
    a dominant seventh chord.
    """
    tones = set(chord.tones) - {0}
    if 7 in tones and rng.random() < tensions:
        tones.add(2)
    if {4, 7, 10} <= tones and rng.random() < tensions:
        tones = tones - {7} | {9}
    return close(chord._replace(tones=tuple(tones)), floor)
