"""One step of a Markov chain, in the log domain, with the states on the first axis.

A state vector is (states, ..., batch). With the songs last, every reduction over states runs
along whole vectors of songs, which is what both CPUs and GPUs are fast at.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchchord.errors import UsageError
from torchchord.temporal.transitions import StayOrSwitch
from torchchord.tensors import describe

#: Stands in for a maximum of minus infinity, where subtracting that would give NaN.
LOWEST = -1e30


def _share(term: Tensor, result: Tensor) -> Tensor:
    """A term's share of a sum, both as logs. It is 0, not NaN, where the sum is log 0."""
    return (term - result.clamp_min(LOWEST)).exp()


class _LogSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        result = values.logsumexp(0)
        ctx.save_for_backward(values, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * _share(*ctx.saved_tensors)


class _LogAdd(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor) -> Tensor:
        result = torch.logaddexp(first, second)
        ctx.save_for_backward(first, second, result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        *terms, result = ctx.saved_tensors
        return tuple((gradient * _share(term, result)).sum_to_size(term.shape) for term in terms)


def log_sum(values: Tensor) -> Tensor:
    """``logsumexp`` over the first axis, with a finite gradient where every term is log 0."""
    return _LogSum.apply(values) if values.requires_grad else values.logsumexp(0)


def log_add(first: Tensor, second: Tensor) -> Tensor:
    """``logaddexp``, with the same care."""
    add = _LogAdd.apply if first.requires_grad or second.requires_grad else torch.logaddexp
    return add(first, second)


def total(values: Tensor, best: bool) -> Tensor:
    """The best term or the sum of the terms along the first axis."""
    return values.amax(0) if best else log_sum(values)


class _Spread(dict[int, Tensor]):
    """A tensor by number of dimensions, with new axes before its last, the songs. Made once."""

    def __init__(self, values: Tensor) -> None:
        self._source = values

    def __missing__(self, dimensions: int) -> Tensor:
        *front, songs = self._source.shape
        self[dimensions] = self._source.view(*front, *[1] * (dimensions - len(front) - 1), songs)
        return self[dimensions]


class Dense:
    """Any transitions, as (from, to, batch or 1)."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self._matrix = matrix, _Spread(matrix)
        self.cost = len(matrix) ** 2

    def reversed(self) -> Dense:
        return Dense(self.matrix.transpose(0, 1).contiguous())

    def step(self, state: Tensor, best: bool) -> Tensor:
        return total(state.unsqueeze(1) + self._matrix[state.ndim + 1], best)

    def pointers(self, state: Tensor) -> Tensor:
        """For each next state, the best state to come from."""
        return (state.unsqueeze(1) + self._matrix[state.ndim + 1]).max(0).indices

    def arrivals(self) -> Tensor:
        """(batch or 1, to, from)."""
        return self.matrix.permute(2, 1, 0)


class Sticky:
    """``StayOrSwitch``, with (states or 1, batch or 1) fields."""

    def __init__(self, stay: Tensor, switch: Tensor, states: int, backwards: bool = False) -> None:
        self.stay, self.switch, self.backwards = stay, switch, backwards
        self.cost = states
        # A sum over all predecessors already holds the state itself once, at the switching rate.
        share = -torch.expm1(switch.clamp_min(LOWEST) - stay.clamp_min(LOWEST))
        self._surplus = _Spread(stay + share.clamp_min(1e-30).log())
        self._stay, self._switch = _Spread(stay), _Spread(switch)

    def reversed(self) -> Sticky:
        return Sticky(self.stay, self.switch, self.cost, not self.backwards)

    def step(self, state: Tensor, best: bool) -> Tensor:
        switch = self._switch[state.ndim]
        moved = total(state + switch, best) if self.backwards else total(state, best) + switch
        if best:
            return torch.maximum(state + self._stay[state.ndim], moved)
        return log_add(state + self._surplus[state.ndim], moved)

    def pointers(self, state: Tensor) -> Tensor:
        top, leader = state.max(0)
        stays = state + (self._stay[state.ndim] - self._switch[state.ndim]).nan_to_num(0.0) >= top
        own = torch.arange(len(state), device=state.device).view(-1, *[1] * (state.ndim - 1))
        return torch.where(stays, own, leader)

    def arrivals(self) -> Tensor:
        same = torch.eye(self.cost, dtype=torch.bool, device=self.stay.device)
        return torch.where(same, self.stay.T[..., None], self.switch.T[..., None])


Chain = Dense | Sticky


def as_chain(transitions: Tensor | StayOrSwitch, like: Tensor) -> Chain:
    """Check transitions against (batch, time, states) log-likelihoods, and put the songs last."""
    batch, _, states = like.shape
    if isinstance(transitions, StayOrSwitch):
        fields = []
        for name, field in zip(transitions._fields, transitions, strict=True):
            field = torch.as_tensor(field).to(like)
            if field.shape not in ((), (states,), (batch, states), (batch, 1)):
                raise UsageError(
                    f"{name} must have shape (), ({states},) or {(batch, states)}, "
                    f"not {tuple(field.shape)}"
                )
            fields.append(torch.atleast_2d(field).T.contiguous())
        return Sticky(fields[0], fields[1], states)
    shapes = ((states, states), (batch, states, states))
    if not isinstance(transitions, Tensor) or transitions.shape not in shapes:
        raise UsageError(
            f"transitions must have shape {shapes[0]} or {shapes[1]}, not {describe(transitions)}"
        )
    matrix = transitions.to(like).reshape(-1, states, states).permute(1, 2, 0)
    if like.is_cpu and batch * states**2 <= 1 << 16:
        matrix = matrix.expand(-1, -1, batch)  # a CPU adds whole vectors faster than it broadcasts
    return Dense(matrix.contiguous())
