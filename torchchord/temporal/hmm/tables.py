"""Transitions in the form that the recurrences and their kernels take."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchchord.core.errors import UsageError
from torchchord.core.tensors import LOWEST, describe
from torchchord.temporal.hmm.transitions import StayOrSwitch


class TransitionTable(NamedTuple):
    """Log-weights, for each song or once for all.

    A dense table is (batch or 1, from, to). A sticky one is (batch or 1, 3, states), with the rows
    ``own``, ``leave`` and ``enter``: there is a way of weight ``leave[i] + enter[j]`` from any
    ``i`` to any ``j``, and one more of weight ``own[j]`` from ``j`` to itself.
    """

    rows: Tensor
    sticky: bool

    def reversed(self) -> TransitionTable:
        if not self.sticky:
            return TransitionTable(self.rows.mT, False)
        own, leave, enter = self.rows.unbind(1)
        return TransitionTable(torch.stack([own, enter, leave], 1), True)


def as_table(
    transitions: Tensor | StayOrSwitch, like: Tensor, *, best: bool = False
) -> TransitionTable:
    """Check transitions against (batch, time, states) values. ``best`` is for Viterbi."""
    batch, _, states = like.shape
    if isinstance(transitions, StayOrSwitch):
        fields = [torch.as_tensor(field).to(like) for field in transitions]
        for name, field in zip(("stay", "switch"), fields, strict=True):
            if field.shape not in ((), (states,), (batch, states), (batch, 1)):
                raise UsageError(
                    f"{name} must have shape (), ({states},) or {(batch, states)}, "
                    f"not {tuple(field.shape)}"
                )
        own, enter = fields
        if not best:
            # A sum over all predecessors already holds the state itself once, as a switch.
            share = -torch.expm1(enter.clamp_min(LOWEST) - own.clamp_min(LOWEST))
            own = own + share.clamp_min(1e-30).log()
        leave = like.new_zeros(1, states)
        return TransitionTable(torch.stack(torch.broadcast_tensors(own, leave, enter), 1), True)
    shapes = ((states, states), (batch, states, states))
    if not isinstance(transitions, Tensor) or transitions.shape not in shapes:
        raise UsageError(
            f"transitions must have shape {shapes[0]} or {shapes[1]}, not {describe(transitions)}"
        )
    return TransitionTable(transitions.to(like).reshape(-1, states, states), False)
