"""The short loops of chords that today's pop repeats, in major and minor keys and their modes."""

from __future__ import annotations

from scripts.training.audio.score import Random, pick
from torchchord.chords.labels import ROOTS, with_bass

#: By mode: a chord's semitones above the tonic, its triad and its seventh chord, and its chance.
_MODES = {
    "major": {
        **{(0, "maj", "maj7"): 8, (5, "maj", "maj7"): 8, (7, "maj", "7"): 7, (9, "min", "min7"): 6},
        **{(2, "min", "min7"): 3, (4, "min", "min7"): 2, (10, "maj", "maj7"): 0.6},
        **{(5, "min", "min7"): 0.4, (4, "maj", "7"): 0.5, (2, "maj", "7"): 0.5},
        **{(8, "maj", "maj7"): 0.3, (9, "maj", "7"): 0.2, (11, "dim", "hdim7"): 0.2},
    },
    "minor": {
        **{(0, "min", "min7"): 9, (8, "maj", "maj7"): 8, (10, "maj", "7"): 6},
        **{(3, "maj", "maj7"): 4.5, (5, "min", "min7"): 4.5, (7, "min", "min7"): 3},
        **{(7, "maj", "7"): 2, (5, "maj", "7"): 0.6, (1, "maj", "maj7"): 0.4},
        **{(2, "dim", "hdim7"): 0.4, (11, "dim", "dim7"): 0.15},
    },
    "dorian": {
        **{(0, "min", "min7"): 9, (5, "maj", "7"): 7, (10, "maj", "maj7"): 4},
        **{(3, "maj", "maj7"): 4, (7, "min", "min7"): 2.5, (2, "min", "min7"): 1.5},
    },
    "mixolydian": {
        **{(0, "maj", "7"): 9, (10, "maj", "maj7"): 7, (5, "maj", "maj7"): 6},
        **{(7, "min", "min7"): 2, (2, "min", "min7"): 1.5, (3, "maj", "maj7"): 1.2},
    },
}
_MODE_CHANCES = {"major": 4.5, "minor": 4, "dorian": 0.8, "mixolydian": 0.8}


def draw_mode(rng: Random) -> str:
    return pick(_MODE_CHANCES, rng)


def loop(tonic: int, mode: str, count: int, rng: Random) -> list[str]:
    """``count`` labels. Neighbours differ in root. About half of the loops start on the tonic."""
    chances = _MODES[mode]
    degrees = [next(iter(chances)) if rng.random() < 0.35 else pick(chances, rng)]
    while len(degrees) < count:
        taken = {degrees[-1][0], degrees[0 if len(degrees) == count - 1 else -1][0]}
        fresh = {
            degree: chance * (0.35 if degree in degrees[-3:] else 1)
            for degree, chance in chances.items()
            if degree[0] not in taken
        }
        degrees.append(pick(fresh, rng))
    sevenths, invert = pick({0.0: 6, 0.25: 2, 0.8: 2}, rng), pick({0.0: 3, 0.25: 2}, rng)
    labels = []
    for step, triad, seventh in degrees:
        quality = seventh if rng.random() < sevenths * (0.6 if step == 10 else 1) else triad
        bass = pick({3 if triad == "min" else 4: 3, 7: 1}, rng) * (triad != "dim")
        if quality == "maj" and rng.random() < 0.04:
            quality, bass = pick({"sus2": 1, "sus4": 1}, rng), 0
        is_inverted = quality == triad and rng.random() < invert
        labels.append(with_bass(f"{ROOTS[(tonic + step) % 12]}:{quality}", bass * is_inverted))
    return labels
