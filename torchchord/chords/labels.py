"""Harte chord labels. The grammar itself is mir_eval's."""

from __future__ import annotations

import functools
from typing import NamedTuple

from torchchord.core.errors import UsageError

ROOTS = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
NO_CHORD = "N"
UNKNOWN = "X"
DEGREES = ("1", "b2", "2", "b3", "3", "4", "b5", "5", "#5", "6", "b7", "7")

#: The built-in qualities in vocabulary order, as semitones above the root.
QUALITIES = {
    "maj": (0, 4, 7),
    "min": (0, 3, 7),
    "7": (0, 4, 7, 10),
    "maj7": (0, 4, 7, 11),
    "min7": (0, 3, 7, 10),
    "dim": (0, 3, 6),
    "aug": (0, 4, 8),
    "sus4": (0, 5, 7),
    "sus2": (0, 2, 7),
    "dim7": (0, 3, 6, 9),
    "hdim7": (0, 3, 6, 10),
    "maj6": (0, 4, 7, 9),
    "min6": (0, 3, 7, 9),
    "minmaj7": (0, 3, 7, 11),
}


class Chord(NamedTuple):
    """A root (0 is C), and the chord's tones and its bass in semitones above that root."""

    root: int
    tones: tuple[int, ...]
    bass: int = 0


@functools.lru_cache(maxsize=8192)
def parse_chord(label: str, *, extensions: bool = False) -> Chord | None:
    """The chord that a Harte label names, or None for ``N`` and ``X``.

    Ninths and above are left out unless ``extensions`` folds them into the octave.
    """
    if label in (NO_CHORD, UNKNOWN):
        return None
    root, _, quality = label.partition(":")
    if root in ROOTS and quality in QUALITIES:  # spares a transcription mir_eval's slow import
        return Chord(ROOTS.index(root), QUALITIES[quality])

    from mir_eval import chord as harte

    try:
        number, _, bass = harte.encode(label)
        _, bitmap, _ = harte.encode(label.partition("/")[0], reduce_extended_chords=extensions)
    except harte.InvalidChordException:
        raise UsageError(f"{label!r} is not a Harte chord label such as C:maj or F#:min7") from None
    return Chord(int(number), tuple(bitmap.nonzero()[0].tolist()), int(bass))


def with_bass(label: str, bass: int) -> str:
    """``label`` over the note ``bass`` semitones above its root."""
    return f"{label}/{DEGREES[bass]}" if bass else label
