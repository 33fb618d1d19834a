"""How each paper reduces chords to major and minor."""

from __future__ import annotations

import functools
from collections.abc import Callable

from torchchord.chords.labels import NO_CHORD, ROOTS, UNKNOWN, parse_chord
from torchchord.chords.spelling import to_harte
from torchchord.core.errors import UsageError


def _by_third(tones: tuple[int, ...]) -> str:
    return "min" if 3 in tones and 4 not in tones else "maj"


def _oudre(tones: tuple[int, ...]) -> str:
    return "maj" if 6 in tones and 7 not in tones else _by_third(tones)


def _triads_only(tones: tuple[int, ...]) -> str | None:
    return _by_third(tones) if 7 in tones and {3, 4} & set(tones) else None


#: From a chord's tones to maj, min, or None for a chord that the paper leaves out.
MAPPINGS: dict[str, Callable[[tuple[int, ...]], str | None]] = {
    "oudre": _oudre,
    "rocher": _triads_only,
    "reinhard": _by_third,
    "uemura": _by_third,
}


@functools.lru_cache(maxsize=8192)
def map_label(label: str, mapping: str = "oudre") -> str:
    """A triad, ``N``, or ``X`` for what the paper named by ``mapping`` does not score."""
    if mapping not in MAPPINGS:
        raise UsageError(f"unknown mapping {mapping!r}; choose from {', '.join(MAPPINGS)}")
    chord = parse_chord(label := to_harte(label))
    if chord is None:
        return NO_CHORD if label == NO_CHORD and mapping != "rocher" else UNKNOWN
    quality = MAPPINGS[mapping](chord.tones)
    return f"{ROOTS[chord.root]}:{quality}" if quality else UNKNOWN
