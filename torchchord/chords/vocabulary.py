"""The chords that a recogniser may answer with."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

from torchchord.chords.labels import NO_CHORD, QUALITIES, ROOTS, Chord, parse_chord
from torchchord.chords.spelling import to_harte
from torchchord.core.errors import UsageError
from torchchord.core.limits import MAX_CHORDS

#: How many of the built-in qualities each named vocabulary takes.
NAMED = {"majmin": 2, "sevenths": 5, "full": len(QUALITIES)}


def expand(entry: str) -> list[str]:
    """The labels that one entry stands for: a chord (``Am``), or a quality on all twelve roots."""
    if entry[:1] in tuple("ABCDEFG") or entry == NO_CHORD:
        label = to_harte(entry)
        if "/" in label:
            raise UsageError(f"{entry!r} has a bass, but inversions are not part of a vocabulary")
        chord = parse_chord(label)
        return [f"{ROOTS[chord.root]}:{label.partition(':')[2] or 'maj'}"] if chord else []
    try:
        label = to_harte(f"C:{entry}")
    except UsageError:
        label = "/"
    if "/" in label or not entry:
        raise UsageError(f"{entry[:60]!r} is neither a quality (min7, (1,5)) nor a chord (A:min)")
    return [f"{root}:{label.partition(':')[2]}" for root in ROOTS]


def vocabulary_labels(vocabulary: str | Iterable[str] = "majmin") -> tuple[str, ...]:
    """The labels, ``N`` last, of a named vocabulary or of a list of qualities and chords."""
    if isinstance(vocabulary, str):
        if vocabulary not in NAMED:
            raise UsageError(f"unknown vocabulary {vocabulary!r}; choose from {', '.join(NAMED)}")
        vocabulary = list(QUALITIES)[: NAMED[vocabulary]]
    labels = dict.fromkeys(label for entry in vocabulary for label in expand(entry))
    if not labels:
        raise UsageError("a vocabulary needs at least one chord")
    if len(labels) > MAX_CHORDS:
        raise UsageError(f"{len(labels)} chords are over the limit of {MAX_CHORDS} in a vocabulary")
    return (*labels, NO_CHORD)


def chords_of(labels: Sequence[str], *, extensions: bool = False) -> list[Chord]:
    """The chords among ``labels``, which leaves out ``N``."""
    return [chord for label in labels if (chord := parse_chord(label, extensions=extensions))]


@functools.lru_cache(maxsize=8192)
def simplify(label: str, labels: tuple[str, ...]) -> int | None:
    """The index in ``labels`` of the fullest chord on ``label``'s root that lies within it.

    So ``C:9`` is ``C:7`` among sevenths and ``C:maj`` among triads, where ``C:sus4`` is None.
    """
    if label in labels:
        return labels.index(label)
    chord = parse_chord(label)
    if chord is None:
        return None
    within = [
        (len(other.tones), -index)
        for index, other in enumerate(chords_of(labels))
        if other.root == chord.root and set(other.tones) <= set(chord.tones)
    ]
    return -max(within)[1] if within else None


def nearest_tones(tones: tuple[int, ...], others: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The first of the fullest ``others`` that lie within ``tones``, or else the most similar."""
    if within := [other for other in others if {*other} <= {*tones}]:
        return [max(within, key=len)]
    distances = [len({*other} ^ {*tones}) for other in others]
    return [other for other, far in zip(others, distances, strict=True) if far == min(distances)]


def nearest(label: str, labels: tuple[str, ...]) -> list[int]:
    """As ``simplify``, but failing that, all chords on the root that differ by the fewest tones."""
    index, chord = simplify(label, labels), parse_chord(label)
    if index is not None or chord is None:
        return [] if index is None else [index]
    on_root = {i: c.tones for i, c in enumerate(chords_of(labels)) if c.root == chord.root}
    best = nearest_tones(chord.tones, list(on_root.values()))
    return [index for index, tones in on_root.items() if tones in best]


def quality_indices(labels: Sequence[str]) -> tuple[list[str], list[int]]:
    """The qualities among ``labels`` in order, and the index of each chord's quality."""
    own = [label.partition(":")[2] for label in labels if label != NO_CHORD]
    qualities = list(dict.fromkeys(own))
    return qualities, [qualities.index(quality) for quality in own]
