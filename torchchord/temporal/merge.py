"""Reporting chords that were scored apart under one label."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.chords.vocabulary import simplify
from torchchord.core.constants import ModuleWithConstants
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames
from torchchord.core.public import public
from torchchord.core.steps import TemporalStep, Wanted
from torchchord.core.tensors import register


@public
class MergeChords(TemporalStep, ModuleWithConstants):
    """Gives each of ``labels`` the best score among the ``scored`` chords that simplify to it."""

    members: Tensor

    def __init__(self, scored: tuple[str, ...], labels: tuple[str, ...]) -> None:
        super().__init__()
        groups: list[list[int]] = [[] for _ in labels]
        for column, label in enumerate(scored):
            index = simplify(label, labels)
            if index is None:
                raise UsageError(f"{label} simplifies to none of the labels")
            groups[index].append(column)
        if not all(groups):
            raise UsageError(f"no scored chord simplifies to {labels[groups.index([])]}")
        self.labels_taken, size = len(scored), max(map(len, groups))
        register(self, "members", torch.tensor([(group * size)[:size] for group in groups]))

    def forward(self, frames: Frames, *, wanted: Wanted | None = None) -> Frames:
        grouped = frames.values.index_select(2, self.members.flatten())
        return frames.with_values(grouped.unflatten(2, self.members.shape).amax(3))
