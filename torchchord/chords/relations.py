"""How the 24 major and minor triads relate to each other."""

from __future__ import annotations

from collections.abc import Sequence

from torchchord.chords.labels import Chord
from torchchord.chords.vocabulary import chords_of

#: Krumhansl's key profiles, from the tonic up.
MAJOR_PROFILE = (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88)
MINOR_PROFILE = (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17)


def is_minor(chord: Chord) -> bool:
    return 3 in chord.tones and 4 not in chord.tones


def ring_positions(labels: Sequence[str]) -> list[int]:
    """Each chord's place, 0 to 23, on the doubly nested circle of fifths: C, Em, G, Bm, ...

    A richer chord stands where its major or minor triad does.
    """
    return [
        (2 * 7 * (chord.root - 4) + 1) % 24 if is_minor(chord) else 2 * 7 * chord.root % 24
        for chord in chords_of(labels)
    ]


def key_profile(chord: Chord) -> tuple[float, ...]:
    """The profile, from C up, of the key whose tonic is ``chord``."""
    profile = MINOR_PROFILE if is_minor(chord) else MAJOR_PROFILE
    return tuple(profile[(pitch - chord.root) % 12] for pitch in range(12))
