"""Harte labels as people write them on lead sheets. ``spelling.to_harte`` is the way back."""

from __future__ import annotations

import re

from torchchord.chords.keys import note_name, place_of, plainest
from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.chords.spelling import to_harte

_SUFFIXES = {"maj": "", "min": "m", "min7": "m7", "hdim7": "m7b5", "maj6": "6", "min6": "m6"}
_SUFFIXES |= {"minmaj7": "m(maj7)", "min9": "m9", "min11": "m11", "min13": "m13", "1": "(no3,no5)"}
#: Whole qualities with a name of their own.
_NAMED = {"(1,5)": "5", "(5)": "5", "maj(9)": "add9", "min(9)": "m(add9)", "sus4(b7)": "7sus4"}
_NAMED |= {"sus2(b7)": "7sus2", "sus4(b7,9)": "9sus4", "aug(b7)": "aug7", "maj6(9)": "6/9"}
_NAMED |= {"7(9)": "9", "min7(9)": "m9", "maj7(9)": "maj9", "7(9,13)": "13", "7(9,11)": "11"}
_NAMED |= {"min7(9,11)": "m11"}
#: How far each degree of the major scale lies from its first, in fifths.
_FIFTHS = (0, 2, 4, -1, 1, 3, 5)
_LABEL = re.compile(r"([A-G][#b]*):?([^/]*)/?(.*)")


def split_label(label: str) -> tuple[str, str, str]:
    """A chord's root, quality and bass degree, as they are written."""
    found = _LABEL.fullmatch(label)
    assert found, label
    return found[1], found[2] or "maj", found[3] or "1"


def suffix_of(quality: str) -> str:
    if quality in _NAMED:
        return _NAMED[quality]
    base, _, listed = quality.rstrip(")").partition("(")
    degrees = [degree for degree in listed.split(",") if degree not in ("", "1")]
    if not base:  # bare intervals are the changes to a major chord
        absent = [f"*{degree}" for degree in ("3", "5") if degree not in degrees]
        base, degrees = "maj", absent + [degree for degree in degrees if degree not in ("3", "5")]
    changes = [_change(degree) for degree in degrees]
    return _SUFFIXES.get(base, base) + (f"({','.join(changes)})" if changes else "")


def _change(degree: str) -> str:
    if degree[0] == "*":
        return "no" + degree.lstrip("*#b")
    return degree if degree in ("b9", "#9", "#11", "b13") else f"add{degree}"


def bass_name(root: str, degree: str) -> str:
    signs = degree.count("#") - degree.count("b")
    place = place_of(root) + _FIFTHS[(int(degree.lstrip("#b")) - 1) % 7] + 7 * signs
    return note_name(place if len(note_name(place)) < 3 else plainest(place))


def to_lead_sheet(label: str) -> str:
    """The name of a Harte label on a lead sheet: ``A:min7`` is ``Am7``, ``G:maj/3`` is ``G/B``."""
    if (label := to_harte(label)) in (NO_CHORD, UNKNOWN):
        return "N.C." if label == NO_CHORD else "?"
    root, quality, degree = split_label(label)
    return root + suffix_of(quality) + ("" if degree == "1" else f"/{bass_name(root, degree)}")
