"""The template bank: what each chord's chroma should look like."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchchord.chords.vocabulary import chords_of, nearest, vocabulary_labels
from torchchord.core.errors import UsageError


def chord_templates(
    vocabulary: str | Iterable[str] = "majmin",
    *,
    harmonics: int = 1,
    decay: float = 0.6,
    floor: float = 0.0,
) -> Tensor:
    """(chords, 12) templates that sum to 1, for every label of the vocabulary but ``N``.

    Each chord tone adds its first ``harmonics`` partials, each ``decay`` times the one before.
    ``floor`` stands in for the zeros before the scaling, as the logarithmic measures need.
    """
    if harmonics < 1:
        raise UsageError(f"harmonics must be at least 1, not {harmonics}")
    rows = []
    for chord in chords_of(vocabulary_labels(vocabulary), extensions=True):
        row = [0.0] * 12
        for tone in chord.tones:
            for k in range(harmonics):
                row[(chord.root + tone + round(12 * math.log2(k + 1))) % 12] += decay**k
        rows.append(row)
    bank = torch.tensor(rows).clamp_min(floor)
    return bank / bank.sum(1, keepdim=True)


def triad_shares(labels: Sequence[str]) -> Tensor:
    """(labels, 25): 1 at each label's nearest triad. A suspended chord gives 0.5 to each of two."""
    triads = vocabulary_labels("majmin")
    shares = torch.zeros(len(labels), len(triads), dtype=torch.float32)
    for row, label in zip(shares, labels, strict=True):
        takers = nearest(label, triads) or [-1]
        row[takers] = 1 / len(takers)
    return shares
