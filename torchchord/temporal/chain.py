"""One step of a Markov chain, in the log domain, with the states on the first axis.

A state vector is (states, ..., batch). With the songs last, every reduction over states runs
along whole vectors of songs, which is what both CPUs and GPUs are fast at.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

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
    """From a (batch or 1, from, to) table."""

    def __init__(self, table: Tensor, batch: int) -> None:
        matrix, self.cost = table.permute(1, 2, 0), table.shape[1] ** 2
        if table.is_cpu and batch * self.cost <= 1 << 16:
            matrix = matrix.expand(-1, -1, batch)  # a CPU adds whole vectors faster than it spreads
        self.matrix = matrix.contiguous()
        self._matrix = _Spread(self.matrix)

    def step(self, state: Tensor, best: bool) -> Tensor:
        return total(state.unsqueeze(1) + self._matrix[state.ndim + 1], best)

    def pointers(self, state: Tensor) -> Tensor:
        """For each next state, the best state to come from; of equals, the first."""
        return (state.unsqueeze(1) + self._matrix[state.ndim + 1]).max(0).indices

    def arrivals(self) -> Tensor:
        """(batch or 1, to, from)."""
        return self.matrix.permute(2, 1, 0)


class Sticky:
    """From a (batch or 1, 3, states) table. For the best path, leaving must cost nothing."""

    def __init__(self, table: Tensor) -> None:
        self.table, self.cost = table, table.shape[2]
        self._own, self._leave, self._enter = map(_Spread, table.permute(1, 2, 0).contiguous())

    def step(self, state: Tensor, best: bool) -> Tensor:
        own, enter = state + self._own[state.ndim], self._enter[state.ndim]
        if best:
            return torch.maximum(own, state.amax(0) + enter)
        return log_add(own, log_sum(state + self._leave[state.ndim]) + enter)

    def pointers(self, state: Tensor) -> Tensor:
        top, leader = state.max(0)
        stay, switch = state + self._own[state.ndim], top + self._enter[state.ndim]
        own = torch.arange(len(state), device=state.device).view(-1, *[1] * (state.ndim - 1))
        return torch.where((stay > switch) | ((stay == switch) & (own < leader)), own, leader)

    def arrivals(self) -> Tensor:
        same = torch.eye(self.cost, dtype=torch.bool, device=self.table.device)
        return torch.where(same, self.table[:, 0, :, None], self.table[:, 2, :, None])


Chain = Dense | Sticky
