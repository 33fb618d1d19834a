"""HMM inference on any (batch, time, states) log-likelihoods.

Transitions are log-probabilities ``[from, to]``: (states, states), (batch, states, states) or
``StayOrSwitch``. They may hold minus infinity. ``initial`` is (states,) or (batch, states), and
uniform if left out. Work per frame is states squared, or linear for ``StayOrSwitch``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchchord.core.errors import UsageError
from torchchord.core.public import public
from torchchord.core.tensors import (
    LOWEST,
    check_floats,
    checked_lengths,
    describe,
    full_precision,
    log_sum,
    take_frames,
    valid_mask,
    zero_padding,
)
from torchchord.temporal.hmm.recurrences import best_path, forward_pass
from torchchord.temporal.hmm.transitions import StayOrSwitch, as_table


@public
@dataclass(frozen=True, eq=False)
class Posterior:
    """``log_marginals`` (batch, time, states), uniform on padding; ``log_partition`` (batch,)."""

    log_marginals: Tensor
    log_partition: Tensor


@public
@dataclass(frozen=True, eq=False)
class Reestimate:
    """Each song's own ``transitions`` (batch, states, states) and ``initial`` (batch, states)."""

    transitions: Tensor
    initial: Tensor


class _Problem:
    """Checked arguments, with each frame's best likelihood taken out."""

    def __init__(
        self,
        log_likelihoods: Tensor,
        transitions: Tensor | StayOrSwitch,
        lengths: Tensor | None,
        initial: Tensor | None,
        *,
        best: bool = False,
    ) -> None:
        check_floats(log_likelihoods, "log_likelihoods", "batch", "time", "states")
        batch, self.time, states = log_likelihoods.shape
        self.lengths = checked_lengths(lengths, log_likelihoods)
        self.table = as_table(transitions, log_likelihoods, best=best)
        values = log_likelihoods if self.time else log_likelihoods.new_zeros(batch, 1, states)
        values = values if lengths is None else zero_padding(values, self.lengths)
        self.peaks = values.detach().amax(2, keepdim=True).clamp_min(LOWEST)
        self.emissions = values - self.peaks
        if initial is None:
            initial = values.new_full((states,), -math.log(states))
        if not isinstance(initial, Tensor) or initial.shape not in ((states,), (batch, states)):
            raise UsageError(
                f"initial must have shape ({states},) or {(batch, states)}, not {describe(initial)}"
            )
        self.initial = initial.to(values).expand(batch, states)

    def forward(self) -> tuple[Tensor, Tensor]:
        rows, sticky = self.table
        weights, scales = forward_pass(self.emissions, rows, self.initial, self.lengths, sticky)
        return weights + self.emissions, scales

    def backward(self) -> Tensor:
        """The same recurrence, on each song backwards."""
        time = torch.arange(self.emissions.shape[1], device=self.lengths.device)
        order = torch.where(time < self.lengths[:, None], self.lengths[:, None] - 1 - time, time)
        emissions, ones = take_frames(self.emissions, order), torch.zeros_like(self.initial)
        rows, sticky = self.table.reversed()
        return take_frames(forward_pass(emissions, rows, ones, self.lengths, sticky)[0], order)

    def log_partition(self, alphas: Tensor, scales: Tensor) -> Tensor:
        last = take_frames(alphas, (self.lengths - 1).clamp_min(0)[:, None])[:, 0]
        taken = (scales + self.peaks[..., 0]).sum(1)
        return torch.where(self.lengths > 0, log_sum(last, 1) + taken, 0)

    def log_marginals(self, alphas: Tensor, betas: Tensor) -> Tensor:
        joint = alphas + betas
        norm = log_sum(joint, 2).clamp_min(LOWEST)
        return (joint - norm[..., None])[:, : self.time]


@full_precision
@torch.no_grad()
def viterbi(
    log_likelihoods: Tensor,
    transitions: Tensor | StayOrSwitch,
    lengths: Tensor | None = None,
    *,
    initial: Tensor | None = None,
) -> Tensor:
    """The most probable path, (batch, time), with -1 on padding."""
    problem = _Problem(log_likelihoods, transitions, lengths, initial, best=True)
    rows, sticky = problem.table
    path = best_path(problem.emissions, rows, problem.initial, problem.lengths, sticky)
    return path[:, : problem.time]


@full_precision
def log_partition(
    log_likelihoods: Tensor,
    transitions: Tensor | StayOrSwitch,
    lengths: Tensor | None = None,
    *,
    initial: Tensor | None = None,
) -> Tensor:
    """The log of the summed probability of all paths, (batch,). Differentiable."""
    problem = _Problem(log_likelihoods, transitions, lengths, initial)
    return problem.log_partition(*problem.forward())


@full_precision
def forward_backward(
    log_likelihoods: Tensor,
    transitions: Tensor | StayOrSwitch,
    lengths: Tensor | None = None,
    *,
    initial: Tensor | None = None,
) -> Posterior:
    """Each state's probability at each frame given the whole song. Differentiable."""
    problem = _Problem(log_likelihoods, transitions, lengths, initial)
    alphas, scales = problem.forward()
    marginals = problem.log_marginals(alphas, problem.backward())
    return Posterior(marginals, problem.log_partition(alphas, scales))


@full_precision
def log_marginals(
    log_likelihoods: Tensor,
    transitions: Tensor | StayOrSwitch,
    lengths: Tensor,
    initial: Tensor | None,
) -> Tensor:
    """``forward_backward`` without the partition."""
    problem = _Problem(log_likelihoods, transitions, lengths, initial)
    return problem.log_marginals(problem.forward()[0], problem.backward())


def _expected_counts(problem: _Problem, matrix: Tensor, alphas: Tensor, betas: Tensor) -> Tensor:
    """(batch, from, to): how often each transition is expected to be taken."""

    def weights(values: Tensor) -> Tensor:
        peaks = values.detach().amax(2, keepdim=True).clamp_min(LOWEST)
        return (values - peaks).clamp_min(-30).exp()

    before, after = weights(alphas[:, :-1]), weights((problem.emissions + betas)[:, 1:])
    real = valid_mask(problem.lengths - 1, after.shape[1])[..., None]
    evidence = ((before @ matrix) * after).sum(2, keepdim=True).clamp_min(1e-18)
    return matrix * ((before / evidence * real).mT @ after)


@full_precision
def baum_welch(
    log_likelihoods: Tensor,
    transitions: Tensor,
    lengths: Tensor | None = None,
    *,
    initial: Tensor | None = None,
    iterations: int = 10,
    prior_weight: float = 0.0,
) -> Reestimate:
    """Fit each song's start and transition probabilities by EM; the likelihoods stay fixed.

    ``prior_weight`` adds that many counts from each row of the starting transitions.
    """
    if not isinstance(transitions, Tensor):
        raise UsageError(f"baum_welch needs a matrix of transitions, not {describe(transitions)}")
    problem = _Problem(log_likelihoods, transitions, lengths, initial)
    batch, _, states = log_likelihoods.shape
    current = transitions.to(log_likelihoods).expand(batch, states, states)
    # A tiny share of the starting matrix keeps the row of a state that the song never visits.
    prior = (prior_weight + 1e-8) * current.exp()
    possible = current > -math.inf
    for _ in range(iterations):
        alphas, betas = problem.forward()[0], problem.backward()
        counts = _expected_counts(problem, current.exp(), alphas, betas) + prior
        shares = counts / counts.sum(2, keepdim=True).clamp_min(1e-18)
        current = torch.where(possible, shares.clamp_min(1e-18).log(), -math.inf)
        problem.table = as_table(current, log_likelihoods)
        first = alphas[:, 0] + betas[:, 0]
        problem.initial = first - log_sum(first, 1).clamp_min(LOWEST)[:, None]
    return Reestimate(current, problem.initial)
