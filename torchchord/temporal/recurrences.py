"""The recurrences of an HMM, each as a plain torch reference and as an operator.

They take (batch, time, states) ``emissions`` that are zero on padding, the rows of a ``Table``,
(batch, states) ``initial`` weights and (batch,) ``lengths``.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchchord.kernels.choice import kernels_pay
from torchchord.operators import Operator, Trial
from torchchord.temporal.chain import LOWEST, Chain, Dense, Sticky, log_add, log_sum
from torchchord.temporal.scan import best_path_by_frames, blocks_pay, follow, scan
from torchchord.temporal.tables import Table
from torchchord.tensors import runs_in_cache, valid_mask, zero_padding


def _songs_last(
    emissions: Tensor, table: Tensor, initial: Tensor, sticky: bool
) -> tuple[Chain, Tensor, Tensor]:
    chain = Sticky(table) if sticky else Dense(table, len(emissions))
    copy = emissions.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    return chain, initial.T.contiguous(), copy


def best_path(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> Tensor:
    """Viterbi's (batch, time) path, with -1 on padding. Of equal states the first is taken."""
    chain, initial, emissions = _songs_last(emissions, table, initial, sticky)
    mask = valid_mask(lengths, len(emissions))
    if not blocks_pay(chain, emissions, best=True):
        return torch.where(mask, best_path_by_frames(chain, initial, emissions, mask.T).T, -1)
    # With each song backwards, all end together: at 0.
    time = torch.arange(len(emissions), device=emissions.device)
    backwards = (lengths - 1 - time[:, None]).clamp_min(0)
    deltas = scan(chain, initial, emissions, best=True)[0] + emissions
    deltas = deltas.gather(0, backwards[:, None].expand_as(deltas))
    budget = 1 << (18 if runs_in_cache(deltas) else 27)
    pieces = deltas.roll(-1, 0).split(max(1, budget // (chain.cost * deltas.shape[2])))
    pointers = [chain.pointers(piece.transpose(0, 1)).transpose(0, 1) for piece in pieces]
    path = follow(torch.cat(pointers), deltas[0].max(0).indices).gather(0, backwards)
    return torch.where(mask, path.T, -1)


def predict(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> tuple[Tensor, Tensor]:
    """The log-weight of reaching each state at each frame, before that frame's own emission.

    Each frame's best is taken out. The running sum of the (batch, time) scales restores it; they
    count as constants. Both results are zero on padding.
    """
    chain, initial, emissions = _songs_last(emissions, table, initial, sticky)
    predictions, scales = scan(chain, initial, emissions, best=False)
    top = predictions.detach().amax(1)
    alive = (top != -math.inf) & valid_mask(lengths, len(top)).T
    top = torch.where(alive, top, 0)
    scales = torch.where(alive, scales + top.diff(dim=0, prepend=torch.zeros_like(top[:1])), 0)
    return zero_padding((predictions - top[:, None]).permute(2, 0, 1), lengths), scales.T


def _shares(terms: Tensor, total: Tensor) -> Tensor:
    return (terms - total.clamp_min(LOWEST)).exp()


def _step_back(alpha: Tensor, table: Tensor, later: Tensor, sticky: bool) -> tuple[Tensor, Tensor]:
    """Each state's gradient ``later`` goes to the ways into it, by their shares of its weight."""
    if not sticky:
        ways = alpha[:, :, None] + table
        parts = _shares(ways, log_sum(ways.transpose(0, 1))[:, None]) * later[:, None]
        return parts.sum(2), parts
    own, leave, enter = table.unbind(1)
    leaving = log_sum((alpha + leave).T)[:, None]
    total = log_add(alpha + own, leaving + enter)
    stayed, entered = later * _shares(alpha + own, total), later * _shares(leaving + enter, total)
    left = entered.sum(1, keepdim=True) * _shares(alpha + leave, leaving)
    return stayed + left, torch.stack([stayed, left, entered], 1)


def predict_gradients(
    gradient: Tensor,
    predictions: Tensor,
    emissions: Tensor,
    table: Tensor,
    lengths: Tensor,
    sticky: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """From the gradient of ``predict``'s weights to those of its first three arguments."""
    gradients, alphas = (
        zero_padding(gradient, lengths).unbind(1),
        (predictions + emissions).unbind(1),
    )
    sources, counts = [torch.zeros_like(gradients[0])], torch.zeros_like(table)
    for alpha, direct in zip(alphas[-2::-1], gradients[:0:-1], strict=True):
        returned, parts = _step_back(alpha, table, direct + sources[-1], sticky)
        sources.append(returned)
        counts = counts + parts.sum_to_size(table.shape)
    return torch.stack(sources[::-1], 1), counts, gradients[0] + sources[-1]


def _variant(values: Tensor, *others: Any) -> tuple[int, torch.dtype, bool]:
    return values.shape[2], values.dtype, others[-1]


def _tiny(states: int, dtype: torch.dtype, sticky: bool) -> tuple[Any, ...]:
    """Whole numbers, so that a path hangs on no rounding, and some of them minus infinity."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randint(-9, 1, shape, generator=generator, device="cpu").to(dtype)

    emissions, table = draw(3, 7, states), draw(3, 3 if sticky else states, states)
    emissions[:, :, 1::3] = -math.inf
    if sticky:
        table[:, 0], table[:, 1] = table.amax(1), 0
    lengths = torch.tensor([7, 4, 0], device="cpu")
    return zero_padding(emissions, lengths), table, draw(3, states), lengths, sticky


def _tiny_backward(states: int, dtype: torch.dtype, sticky: bool) -> tuple[Any, ...]:
    emissions, table, initial, lengths, _ = _tiny(states, dtype, sticky)
    predictions, _ = predict(emissions, table, initial, lengths, sticky)
    return predictions.clamp_min(-9).cos(), predictions, emissions, table, lengths, sticky


def _path_shape(emissions: Tensor, *_: Any) -> Tensor:
    return emissions.new_empty(emissions.shape[:2], dtype=torch.long)


def _prediction_shapes(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return emissions.new_empty(emissions.shape), emissions.new_empty(emissions.shape[:2])


def _gradient_shapes(gradient: Tensor, *others: Any) -> tuple[Tensor, ...]:
    shapes = gradient.shape, others[2].shape, (gradient.shape[0], gradient.shape[2])
    return tuple(gradient.new_empty(shape) for shape in shapes)


BEST_PATH = Operator(best_path, _path_shape, "chains", 3e-8, Trial(_variant, _tiny))
PREDICT = Operator(predict, _prediction_shapes, "chains", 1e-7, Trial(_variant, _tiny))
PREDICT_GRADIENTS = Operator(
    predict_gradients, _gradient_shapes, "chains", 1e-6, Trial(_variant, _tiny_backward)
)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    emissions, table, _, lengths, ctx.sticky = inputs
    ctx.save_for_backward(output[0], emissions, table, lengths)
    ctx.mark_non_differentiable(output[1])


def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    # A gradient that will be differentiated in turn needs the form that autograd can see into.
    function: Any = predict_gradients if torch.is_grad_enabled() else PREDICT_GRADIENTS.call
    return *function(gradient, *ctx.saved_tensors, ctx.sticky), None, None


torch.library.register_autograd(PREDICT.name, _backward, setup_context=_keep)


def predictions(
    emissions: Tensor, table: Table, initial: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """``predict``, in its best form here."""
    learning = emissions.requires_grad or table.rows.requires_grad or initial.requires_grad
    # Without a kernel, autograd through the blocked form beats a gradient taken frame by frame.
    # With one, whoever takes a gradient will take many, so loading it pays.
    plain = learning and not (
        torch.compiler.is_compiling() or kernels_pay(emissions.device.type, math.inf)
    )
    function = predict if plain else PREDICT.call
    return function(emissions, table.rows, initial, lengths, table.sticky)
