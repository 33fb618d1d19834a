"""The recurrences of an HMM, frame by frame.

They take (batch, time, states) ``emissions`` that are zero on padding, the rows of a
``TransitionTable``, (batch, states) ``initial`` weights and (batch,) ``lengths``. All weights are
logarithms.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchchord.core.tensors import LOWEST, log_add, log_sum, valid_mask, zero_padding
from torchchord.kernels import recurrences as kernels


def _rescaled(weights: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, states) weights less their best, and that best; or 0 where nothing is possible."""
    top = weights.detach().amax(1).nan_to_num(nan=math.nan, neginf=0)
    return weights - top[:, None], top


def _ways(weights: Tensor, table: Tensor, sticky: bool) -> Tensor:
    """(batch, from, to): the weight of each move. A sticky table's ``own`` way is one more."""
    if not sticky:
        return weights[:, :, None] + table
    own, leave, enter = table.unbind(1)
    return torch.cat([(weights + leave)[:, :, None] + enter[:, None], (weights + own)[:, None]], 1)


@kernels.viterbi_kernels
def best_path(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> Tensor:
    """Viterbi's (batch, time) path, with -1 on padding. Of equal states the first is taken."""
    if sticky:
        same = torch.eye(table.shape[2], dtype=torch.bool, device=table.device)
        table = torch.where(same, table[:, :1], table[:, 2:])
    weights, sources, ends = initial, [], []
    for emission in emissions.unbind(1):
        weights, _ = _rescaled(weights + emission)
        ends.append(weights.argmax(1))
        weights, source = (weights[:, :, None] + table).max(1)
        sources.append(source)
    path = [ends[-1]]
    for time in reversed(range(len(ends) - 1)):
        source = sources[time].gather(1, path[-1][:, None])[:, 0]
        path.append(torch.where(time + 1 < lengths, source, ends[time]))
    return torch.where(valid_mask(lengths, len(path)), torch.stack(path[::-1], 1), -1)


@kernels.forward_kernels
def forward_pass(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> tuple[Tensor, Tensor]:
    """The weight of reaching each state at each frame, before that frame's own emission.

    Each frame's best is taken out. The running sum of the (batch, time) scales restores it; they
    count as constants. Both results are zero on padding.
    """
    arriving, frames = initial, []
    for emission in emissions.unbind(1):
        frames.append(_rescaled(arriving))
        arriving = log_sum(_ways(frames[-1][0] + emission, table, sticky), 1)
    weights, scales = (torch.stack(part, 1) for part in zip(*frames, strict=True))
    return zero_padding(weights, lengths), scales * valid_mask(lengths, len(frames))


def _share(term: Tensor, total: Tensor) -> Tensor:
    """The share of ``term`` in ``total``, both logs. It is 0, not NaN, where the total is log 0."""
    return (term - total.clamp_min(LOWEST)).exp()


def _gradient_step(alpha: Tensor, table: Tensor, later: Tensor, sticky: bool) -> tuple[Tensor, ...]:
    """Each state's gradient ``later`` goes to the ways into it, by their shares of its weight."""
    if not sticky:
        ways = alpha[:, :, None] + table
        parts = _share(ways, log_sum(ways, 1)[:, None]) * later[:, None]
        return parts.sum(2), parts
    own, leave, enter = table.unbind(1)
    leaving = log_sum(alpha + leave, 1)[:, None]
    total = log_add(alpha + own, leaving + enter)
    stayed, entered = later * _share(alpha + own, total), later * _share(leaving + enter, total)
    left = entered.sum(1, keepdim=True) * _share(alpha + leave, leaving)
    return stayed + left, torch.stack([stayed, left, entered], 1)


@kernels.gradient_kernels
def forward_gradients(
    gradient: Tensor,
    weights: Tensor,
    emissions: Tensor,
    table: Tensor,
    lengths: Tensor,
    sticky: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """From the gradient of ``forward_pass``'s weights to the gradients of its first 3 inputs."""
    gradients, alphas = zero_padding(gradient, lengths).unbind(1), (weights + emissions).unbind(1)
    sources, counts = [torch.zeros_like(gradients[0])], torch.zeros_like(table)
    for alpha, direct in zip(alphas[-2::-1], gradients[:0:-1], strict=True):
        returned, parts = _gradient_step(alpha, table, direct + sources[-1], sticky)
        sources.append(returned)
        counts = counts + parts.sum_to_size(table.shape)
    return torch.stack(sources[::-1], 1), counts, gradients[0] + sources[-1]


kernels.register_gradient(forward_pass, forward_gradients)
