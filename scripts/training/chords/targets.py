"""What the network should say of a label, where a label may leave the exact quality open."""

from __future__ import annotations

import functools

import numpy as np

from torchchord.chords.labels import NO_CHORD, parse_chord
from torchchord.scoring.network.vocabulary_mapping import KNOWN

#: A code's columns. The two sets have a bit for each of ``KNOWN``, and ``TONES`` for each note.
ROOT, QUALITIES, TRIADS, BASS, TONES = range(5)
#: In ``ROOT``: no chord. In any column: not known.
NONE, UNKNOWN = 12, -1

_FIFTH = (0, 7)


def _bits(places: list[int]) -> int:
    return sum(1 << place for place in set(places))


@functools.cache
def encode(label: str, fidelity: str = "exact") -> np.ndarray:
    """``fidelity`` is a clip's. A richer chord counts as the fullest known one within it."""
    chord, whole = parse_chord(label), parse_chord(label, extensions=True)
    within = [known for known in KNOWN if chord and set(known.tones) <= set(chord.tones)]
    if not (chord and whole and within):
        return np.array([NONE if label == NO_CHORD else UNKNOWN, 0, 0, UNKNOWN, UNKNOWN], np.int32)
    fullest = max(within, key=lambda known: len(known.tones))
    exact = [i for i, known in enumerate(KNOWN) if known.tones == fullest.tones]
    family = [i for i, known in enumerate(KNOWN) if known.triad and known.triad == fullest.triad]
    family, tones = exact if fullest.tones == _FIFTH else family or exact, whole.tones
    if fidelity == "fifths":
        exact, tones = [i for i in family if KNOWN[i].tones == _FIFTH], _FIFTH
    code = [chord.root, _bits(exact), _bits(family), (chord.root + chord.bass) % 12]
    code.append(_bits([(chord.root + tone) % 12 for tone in tones]))
    if fidelity in ("loose", "sheet"):
        code[TONES] = UNKNOWN
    if fidelity == "sheet":
        code[QUALITIES], code[BASS] = code[TRIADS], UNKNOWN
    return np.array(code, np.int32)
