"""The chords that the default network tells apart, and how they map to any vocabulary."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchchord.chords.labels import QUALITIES
from torchchord.chords.templates import triad_shares
from torchchord.chords.vocabulary import chords_of, nearest_tones


class Known(NamedTuple):
    tones: tuple[int, ...]
    #: The major or minor triad that it holds or implies, if any.
    triad: tuple[int, ...] | None


_TRIADS = (QUALITIES["maj"], QUALITIES["min"])
#: A bare fifth is there twice, since the key around it suggests a third.
KNOWN = (
    *(Known(t, next((x for x in _TRIADS if {*x} <= {*t}), None)) for t in QUALITIES.values()),
    *(Known((0, 7), triad) for triad in _TRIADS),
)


class VocabularyMapping(NamedTuple):
    """Each label has a *core*, the known chord nearest to it.

    Attributes:
        merge: (known chords + 1, labels), the share of each known chord that a label's core takes.
        tones: (labels, 12), the notes of each label.
        rivals: (labels, labels), 1 where two labels have the same core. The tones that are heard
            decide between such labels.
        triads: (labels, 25), how each label is divided among the major and minor triads and ``N``.
    """

    merge: Tensor
    tones: Tensor
    rivals: Tensor
    triads: Tensor


def vocabulary_mapping(labels: tuple[str, ...]) -> VocabularyMapping:
    """For ``labels`` with ``N`` last. Known chords run through the roots, then the qualities."""
    known = [known.tones for known in KNOWN]
    cores = [(chord.root, nearest_tones(chord.tones, known)[0]) for chord in chords_of(labels)]
    merge = torch.zeros(12 * len(KNOWN) + 1, len(labels))
    merge[-1, -1] = 1
    for root in range(12):
        own = list(dict.fromkeys(core for other, core in cores if other == root))
        for index, (played, triad) in enumerate(KNOWN if own else ()):
            meant = played if played in own or len(played) > 2 else triad or played
            takers = nearest_tones(meant, own)
            columns = [at for at, core in enumerate(cores) if core[0] == root and core[1] in takers]
            merge[12 * index + root, columns] = 1 / len(takers)
    tones = torch.zeros(len(labels), 12)
    for row, chord in enumerate(chords_of(labels, extensions=True)):
        tones[row, [(chord.root + tone) % 12 for tone in chord.tones]] = 1
    groups = torch.tensor([*map(cores.index, cores), -1])
    return VocabularyMapping(
        merge, tones, (groups[:, None] == groups).float(), triad_shares(labels)
    )
