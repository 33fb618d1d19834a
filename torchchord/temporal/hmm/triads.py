"""Decoding the triads first, and then the seventh or other added tone of each."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchchord.chords.vocabulary import chords_of
from torchchord.core.tensors import TINY, full_precision, relative_exp
from torchchord.temporal.step import FLOOR

#: The weight of a frame's evidence for an added tone, relative to its evidence for the triad. It is
#: low because a melody often touches the seventh for a moment.
_ADDED_TONES = 0.2


def same_triads(labels: tuple[str, ...]) -> Tensor:
    """(labels, labels): 1 where two labels agree in their root and their lowest three tones."""
    triads = [(chord.root, chord.tones[:3]) for chord in chords_of(labels)]
    groups = torch.tensor([*map(triads.index, triads), -1])
    return (groups[:, None] == groups).float()


@full_precision
def triads_first(best_path: Callable[[Tensor], Tensor], scores: Tensor, same: Tensor) -> Tensor:
    """The (batch, time) path through (batch, time, labels) log-scores, decided in two passes.

    In the first, each label has the summed probability of all labels with its triad. The second
    chooses among the labels of the triads that were found, and is much slower to change.
    """
    same = same.to(scores.dtype)
    triads = best_path((relative_exp(scores) @ same).clamp_min(TINY).log())
    within = _ADDED_TONES * scores.clamp_min(FLOOR)
    return best_path(within.masked_fill(same[triads] == 0, -torch.inf))
