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

from torchchord.errors import UsageError
from torchchord.temporal.chain import LOWEST, as_chain, log_sum
from torchchord.temporal.scan import best_path_by_frames, blocks_pay, follow, predict
from torchchord.temporal.transitions import StayOrSwitch
from torchchord.tensors import (
    check_floats,
    checked_lengths,
    describe,
    full_precision,
    runs_in_cache,
    valid_mask,
    zero_padding,
)


@dataclass(frozen=True, eq=False)
class Posterior:
    """``log_marginals`` (batch, time, states), uniform on padding; ``log_partition`` (batch,)."""

    log_marginals: Tensor
    log_partition: Tensor


@dataclass(frozen=True, eq=False)
class Reestimate:
    """Each song's own ``transitions`` (batch, states, states) and ``initial`` (batch, states)."""

    transitions: Tensor
    initial: Tensor


class _Problem:
    """Checked arguments, as (time, states, batch) with each frame's best likelihood taken out."""

    def __init__(
        self,
        log_likelihoods: Tensor,
        transitions: Tensor | StayOrSwitch,
        lengths: Tensor | None,
        initial: Tensor | None,
    ) -> None:
        check_floats(log_likelihoods, "log_likelihoods", "batch", "time", "states")
        batch, self.time, states = log_likelihoods.shape
        self.lengths = checked_lengths(lengths, log_likelihoods)
        self.chain = as_chain(transitions, log_likelihoods)
        values = log_likelihoods if self.time else log_likelihoods.new_zeros(batch, 1, states)
        self.mask = valid_mask(self.lengths, values.shape[1])
        emissions = values.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
        if lengths is not None:
            emissions.masked_fill_(~self.mask.T[:, None], 0)
        peaks = emissions.detach().amax(1, keepdim=True).clamp_min(LOWEST)
        self.emissions, self.peaks = emissions.sub_(peaks), peaks[:, 0].T
        time = torch.arange(values.shape[1], device=values.device)
        self.reversed_time = (self.lengths - 1 - time[:, None]).clamp_min(0)
        if initial is None:
            initial = values.new_full((states,), -math.log(states))
        if not isinstance(initial, Tensor) or initial.shape not in ((states,), (batch, states)):
            raise UsageError(
                f"initial must have shape ({states},) or {(batch, states)}, not {describe(initial)}"
            )
        self.initial = initial.to(values).expand(batch, states).T.contiguous()

    def flipped(self, values: Tensor) -> Tensor:
        """(time, states, batch) with each song backwards, so that all end together: at 0."""
        return values.gather(0, self.reversed_time[:, None].expand_as(values))

    def forward(self, best: bool = False) -> tuple[Tensor, Tensor]:
        predictions, scales = predict(self.chain, self.initial, self.emissions, best)
        return predictions + self.emissions, scales

    def backward(self) -> Tensor:
        emissions, ones = self.flipped(self.emissions), torch.zeros_like(self.initial)
        return self.flipped(predict(self.chain.reversed(), ones, emissions, False)[0])

    def log_partition(self, alphas: Tensor, scales: Tensor) -> Tensor:
        last = (self.lengths - 1).clamp_min(0).expand(1, alphas.shape[1], -1)
        taken = torch.where(self.mask, scales.T + self.peaks, 0).sum(1)
        return torch.where(self.lengths > 0, log_sum(alphas.gather(0, last)[0]) + taken, 0)

    def log_marginals(self, alphas: Tensor, betas: Tensor) -> Tensor:
        joint = zero_padding((alphas + betas).permute(2, 0, 1), self.lengths)
        norm = log_sum(joint.permute(2, 0, 1)).clamp_min(LOWEST)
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
    problem = _Problem(log_likelihoods, transitions, lengths, initial)
    chain = problem.chain
    if blocks_pay(chain, problem.emissions, best=True):
        deltas = problem.flipped(problem.forward(best=True)[0])
        budget = 1 << (18 if runs_in_cache(deltas) else 27)
        pieces = deltas.roll(-1, 0).split(max(1, budget // (chain.cost * deltas.shape[2])))
        pointers = [chain.pointers(piece.transpose(0, 1)).transpose(0, 1) for piece in pieces]
        backwards = follow(torch.cat(pointers), deltas[0].max(0).indices)
        path = backwards.gather(0, problem.reversed_time)
    else:
        path = best_path_by_frames(chain, problem.initial, problem.emissions, problem.mask.T)
    return torch.where(problem.mask, path.T, -1)[:, : problem.time]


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


def _expected_counts(problem: _Problem, matrix: Tensor, alphas: Tensor, betas: Tensor) -> Tensor:
    """(batch, from, to): how often each transition is expected to be taken."""

    def weights(values: Tensor) -> Tensor:
        values = values.permute(2, 0, 1)
        return (
            (values - values.detach().amax(2, keepdim=True).clamp_min(LOWEST)).clamp_min(-30).exp()
        )

    before, after = weights(alphas[:-1]), weights((problem.emissions + betas)[1:])
    evidence = ((before @ matrix) * after).sum(2, keepdim=True).clamp_min(1e-18)
    return matrix * ((before / evidence * problem.mask[:, 1:, None]).mT @ after)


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
    # The trace of the start keeps the row of a state that the song never visits.
    prior, possible = (prior_weight + 1e-8) * current.exp(), current > -math.inf
    for _ in range(iterations):
        alphas, betas = problem.forward()[0], problem.backward()
        counts = _expected_counts(problem, current.exp(), alphas, betas) + prior
        shares = counts / counts.sum(2, keepdim=True).clamp_min(1e-18)
        current = torch.where(possible, shares.clamp_min(1e-18).log(), -math.inf)
        problem.chain = as_chain(current, log_likelihoods)
        first = alphas[0] + betas[0]
        problem.initial = first - log_sum(first).clamp_min(LOWEST)
    return Reestimate(current, problem.initial.T)
