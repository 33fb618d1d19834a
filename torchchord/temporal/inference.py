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

from torchchord._tensors import (
    check_floats,
    checked_lengths,
    describe,
    full_precision,
    runs_in_cache,
    valid_mask,
    zero_padding,
)
from torchchord.errors import UsageError
from torchchord.temporal.chain import LOWEST, Dense, as_chain, log_sum
from torchchord.temporal.scan import blocks_pay, follow, predict
from torchchord.temporal.transitions import StayOrSwitch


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
        values = zero_padding(log_likelihoods, self.lengths)
        if self.time == 0:
            values = values.new_zeros(batch, 1, states)
        self.peaks = values.detach().amax(2).clamp_min(LOWEST)
        self.emissions = (values - self.peaks[..., None]).permute(1, 2, 0).contiguous()
        self.mask = valid_mask(self.lengths, values.shape[1])
        if initial is None:
            initial = values.new_full((states,), -math.log(states))
        if not isinstance(initial, Tensor) or initial.shape not in ((states,), (batch, states)):
            raise UsageError(
                f"initial must have shape ({states},) or {(batch, states)}, not {describe(initial)}"
            )
        self.initial = initial.to(values).expand(batch, states).T.contiguous()

    def flipped(self, values: Tensor) -> Tensor:
        """(time, states, batch) with each song backwards, so that all end together: at 0."""
        time = torch.arange(len(values), device=values.device)[:, None, None]
        return values.gather(0, (self.lengths - 1 - time).clamp_min(0).expand_as(values))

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
    deltas = problem.flipped(problem.forward(best=True)[0])
    last = deltas[0].max(0).indices
    if isinstance(chain, Dense) and not blocks_pay(chain, deltas, best=True):
        # Finding only the pointers that the path uses is a factor of states cheaper.
        steps = [last]
        for delta in deltas.unbind(0)[1:]:
            steps.append(chain.predecessor(delta, steps[-1]))
        path = torch.stack(steps)
    else:
        budget = 1 << (18 if runs_in_cache(deltas) else 27)
        pieces = deltas.roll(-1, 0).split(max(1, budget // (chain.cost * len(last))))
        pointers = [chain.pointers(piece.transpose(0, 1)).transpose(0, 1) for piece in pieces]
        path = follow(torch.cat(pointers), last)
    return torch.where(problem.mask, problem.flipped(path[:, None])[:, 0].T, -1)[:, : problem.time]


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
