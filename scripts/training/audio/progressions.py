"""Chord progressions: of real songs, by the rules of a key, or at random."""

from __future__ import annotations

import numpy as np

from scripts.training.audio.score import Random, Span, pick
from torchchord import Transcription
from torchchord.chords.keys import moved_label
from torchchord.chords.labels import QUALITIES, ROOTS, parse_chord, with_bass
from torchchord.core.transcription import excerpt

#: Charts are short of these, so some of their chords are replaced by them.
_RICHER = {
    "maj": {"7": 5, "maj7": 5, "maj6": 2, "sus4": 2, "sus2": 2, "aug": 1, "maj(9)": 2, "9": 1},
    "min": {"min7": 8, "min6": 2, "minmaj7": 1, "dim": 1, "dim7": 1, "hdim7": 2, "min9": 1},
}
#: Inverted, the other qualities are the same notes as another chord on its root.
_BASSES = {"maj": (4, 4, 7), "min": (3, 3, 7), "7": (4, 7, 10), "maj7": (4, 7, 11), "min7": (7, 10)}
_BASSES |= {"dim": (3,)}
_STUDIED = dict.fromkeys(QUALITIES, 1.0) | {"maj": 3.0, "min": 3.0, "5": 1.0}
_STUDIED |= dict.fromkeys(["9", "maj9", "min9", "sus4(b7)", "7(b9)"], 0.25)
_STUDIED |= {"maj(9)": 1.2, "min(9)": 0.6, "aug": 1.6}
#: Degrees above the tonic, with their triad and their seventh chord, and how often they come.
_MAJOR = {(0, "maj", "maj7"): 8, (7, "maj", "7"): 6, (5, "maj", "maj7"): 5, (9, "min", "min7"): 3}
_MAJOR |= {(2, "min", "min7"): 3, (4, "min", "min7"): 1.5, (11, "dim", "hdim7"): 0.5}
_MAJOR |= {(10, "maj", "7"): 0.7, (5, "min", "min6"): 0.4, (7, "sus4", "sus4(b7)"): 0.4}
_MINOR = {(0, "min", "min7"): 9, (7, "maj", "7"): 6, (5, "min", "min7"): 4, (8, "maj", "maj7"): 3}
_MINOR |= {(3, "maj", "maj7"): 2.5, (10, "maj", "7"): 2, (2, "dim", "hdim7"): 1.5}
_MINOR |= {(11, "dim", "dim7"): 1, (7, "min", "min7"): 0.7, (1, "maj", "maj"): 0.3}
_MINOR |= {(3, "aug", "aug"): 0.4}


def _label(root: int, quality: str, invert: float, rng: Random) -> str:
    inverted = quality in _BASSES and rng.random() < invert
    return with_bass(
        f"{ROOTS[root % 12]}:{quality}", rng.choice(_BASSES[quality]) if inverted else 0
    )


def spans_of(song: Transcription, beat: float) -> list[Span]:
    """Each chord gets the whole number of beats that is nearest to so many seconds each."""
    return [
        Span(label, np.linspace(start, end, max(1, round((end - start) / beat)) + 1))
        for start, end, label in song
        if end - start > 0.02
    ]


def part_of(song: Transcription, first: float, stretch: float, seconds: float) -> Transcription:
    part = excerpt(song, first, first + seconds / stretch)
    return Transcription((part.intervals - first) * stretch, part.labels)


def from_song(song: Transcription, seconds: float, rng: Random) -> list[Span]:
    """An excerpt at another tempo and key, perhaps with chords enriched or inverted."""
    stretch = rng.uniform(0.65, 1.25) * (1 if rng.random() < 0.93 else rng.uniform(1.5, 5))
    part = part_of(
        song, rng.uniform(0, max(0, song.duration - seconds / stretch)), stretch, seconds
    )
    shift, (enrich, invert) = rng.integers(12), rng.choice([0, 0, 0, 0.4], 2)
    chosen = {}
    for label in dict.fromkeys(part.labels):
        chord, quality = parse_chord(label), label.partition(":")[2]
        if chord is None or len(chord.tones) < 2:
            chosen[label] = "N"
        elif quality in _RICHER:
            quality = pick(_RICHER[quality], rng) if rng.random() < enrich else quality
            chosen[label] = _label(chord.root + shift, quality, invert, rng)
        else:
            chosen[label] = moved_label(label, shift, None)
    labels = [chosen[label] for label in part.labels]
    return spans_of(Transcription(part.intervals, labels), rng.uniform(0.33, 0.75))


def _timed(labels: list[str], lengths: list[int], beat: float, seconds: float) -> list[Span]:
    spans, now = [], 0.0
    for index in range(10_000):
        beats = now + beat * np.arange(lengths[index % len(lengths)] + 1)
        spans.append(Span(labels[index % len(labels)], beats))
        if (now := beats[-1]) >= seconds:
            break
    return spans


def in_a_key(
    seconds: float, rng: Random, sevenths: float, invert: float, beats: dict[int, float]
) -> list[Span]:
    """Chords of one key, with dominants that lead to them. A short round of them may repeat."""
    tonic, degrees = rng.integers(12), _MAJOR if rng.random() < 0.6 else _MINOR
    labels, leading = [], rng.choice([0, 0.08, 0.25])
    for _ in range(pick({4: 2, 8: 2, 64: 3}, rng)):
        degree, triad, seventh = pick(degrees, rng)
        root = tonic + degree
        if triad != "dim" and rng.random() < leading:
            step, quality = pick({(7, "7"): 4, (7, "maj"): 2, (11, "dim7"): 1}, rng)
            labels.append(_label(root + step, quality, invert, rng))
        quality = seventh if rng.random() < sevenths + 0.25 * (degree == 7) else triad
        labels.append(_label(root, quality, invert, rng))
    return _timed(labels, [pick(beats, rng) for _ in labels], rng.uniform(0.33, 0.8), seconds)


def at_random(seconds: float, rng: Random, beat: float, beats: dict[int, float]) -> list[Span]:
    """Every quality and inversion. Now and then only the bass or the quality changes."""
    triads, fifths = {"maj": 1.0, "min": 1.0}, {"5": 1.0}
    qualities = (_STUDIED, triads, fifths, triads | fifths)[
        pick({0: 5, 1: 2.2, 2: 0.5, 3: 1.5}, rng)
    ]
    labels, invert = [], rng.choice([0, 0.3, 0.6])
    stay = 0.6 if qualities == triads | fifths else rng.choice([0, 0.4])
    root, quality = 0, "maj"
    for index in range(128):
        if not index or rng.random() > stay:
            root, quality = rng.integers(12), pick(qualities, rng)
        elif not invert or rng.random() < 0.4:
            quality = pick(qualities, rng)
        labels.append(_label(root, quality, invert, rng))
    return _timed(labels, [pick(beats, rng) for _ in labels], beat, seconds)


def on_one_root(seconds: float, rng: Random) -> list[Span]:
    """Two chords that differ in a tone or two, in either order."""
    plain = pick({"maj": 3, "min": 2}, rng)
    qualities = [plain, pick({"5": 6, "sus2": 2, "sus4": 2} | {next(iter(_RICHER[plain])): 3}, rng)]
    root, middle = ROOTS[rng.integers(12)], rng.uniform(0.35, 0.65) * seconds
    halves = np.linspace(0, middle, 5), np.linspace(middle, seconds, 5)
    return [
        Span(f"{root}:{quality}", beats)
        for quality, beats in zip(rng.permutation(qualities), halves, strict=True)
    ]


def as_played(spans: list[Span], scale: set[int], rng: Random) -> list[Span]:
    """What one player makes of a chart: changes come early, and neighbours pass unlabelled."""
    push, passing = rng.choice([0, 0, 0.5]), rng.choice([0, 0.15, 0.5])
    triads = [
        f"{ROOTS[root]}:{'maj' if (root + 4) % 12 in scale else 'min'}"
        for root in sorted(scale)
        if (root + 7) % 12 in scale
    ]
    played: list[Span] = []
    for span in spans:
        beats = span.beats.copy()
        if played and len(played[-1].beats) > 2 and rng.random() < push:
            before = played[-1].beats
            beats[0] = before[-1] = (before[-1] + before[-2]) / 2
        if span.chord and len(beats) > 4 and rng.random() < passing:
            at = int(rng.integers(1, len(beats) - 1))
            parts = [beats[: at + 1], beats[at : at + 2], beats[at + 1 :]]
            labels = [span.label, str(rng.choice(triads)), span.label]
            played += [Span(x, b.copy()) for x, b in zip(labels, parts, strict=True) if len(b) > 1]
        else:
            played.append(Span(span.label, beats))
    return played


def cadences(rng: Random) -> list[str]:
    """Jazz: seventh chords that fall by fifths into a key, and then move on to another key."""
    major = ((4, "min7"), (9, "7"), (2, "min7"), (7, "7"), (0, "maj7"), (5, "maj7"))
    minor = ((3, "maj7"), (8, "maj7"), (2, "hdim7"), (7, "7"), (0, "min7"), (5, "min7"))
    labels, tonic = [], int(rng.integers(12))
    while len(labels) < 32:
        chords = (major if rng.random() < 0.7 else minor)[pick({0: 1, 1: 1, 2: 4}, rng) :]
        chords = chords[: len(chords) - pick({0: 1, 1: 4, 2: 0.7}, rng)]
        labels += [f"{ROOTS[(tonic + step) % 12]}:{quality}" for step, quality in chords]
        tonic += pick({0: 4, 5: 2, 10: 1.5, 9: 1, 3: 1, 7: 1, 4: 0.5, 8: 0.5}, rng)
    return labels
