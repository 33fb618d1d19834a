"""The decorators that put kernels behind the recurrences of ``temporal.hmm`` and of the beats."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchchord.core.tensors import transforming, zero_padding
from torchchord.kernels import scan
from torchchord.kernels.operator import Forms, Recurrence


def _whole_numbers(dtype: torch.dtype, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Random whole numbers, so that a trial's path does not depend on rounding."""
    generator = torch.Generator().manual_seed(0)
    return [torch.randint(-9, 1, s, generator=generator, device="cpu").to(dtype) for s in shapes]


def _chain_variant(values: Tensor, *others: Any) -> tuple[int, torch.dtype, bool]:
    return values.shape[2], values.dtype, others[-1]


def _chain_trial(states: int, dtype: torch.dtype, sticky: bool) -> tuple[Any, ...]:
    shapes = (3, 7, states), (3, 3 if sticky else states, states), (3, states)
    emissions, table, initial = _whole_numbers(dtype, *shapes)
    emissions[:, :, 1::3] = -math.inf
    if sticky:
        table[:, 0], table[:, 1] = table.amax(1), 0
    lengths = torch.tensor([7, 4, 0], device="cpu")
    return zero_padding(emissions, lengths), table, initial, lengths, sticky


def _gradient_trial(states: int, dtype: torch.dtype, sticky: bool) -> tuple[Any, ...]:
    emissions, table, initial, lengths, _ = _chain_trial(states, dtype, sticky)
    weights, _ = scan.forward_pass(emissions, table, initial, lengths, sticky)
    return weights.clamp_min(-9).cos(), weights, emissions, table, lengths, sticky


def _beat_trial(dtype: torch.dtype, gaps: int, nearest: int) -> tuple[Any, ...]:
    strength, costs = _whole_numbers(dtype, (2, 2 * (gaps + nearest) + 1), (2, gaps))
    return -strength, -costs, nearest


def _bar_variant(scores: Tensor, *others: Any) -> tuple[torch.dtype, int, int, int]:
    _, _, tempi, shortest, _ = others
    return scores.dtype, scores.shape[2], len(tempi), shortest


def _bar_trial(dtype: torch.dtype, states: int, count: int, shortest: int) -> tuple[Any, ...]:
    """The second song has a rest in the middle, which no period can span."""
    reach = shortest + count
    shapes = (2, 7 * reach, states), (2, 7 * reach, count), (states, states)
    place_scores, period_scores, places = _whole_numbers(dtype, *shapes)
    place_scores[1, 3 * reach : 4 * reach + 1] = -99
    tempi = torch.arange(count, dtype=dtype, device="cpu")
    return place_scores + 9, period_scores, places, tempi, shortest, [5.0, 2.0, 4.0]


def _path_shape(scores: Tensor, *_: Any) -> Tensor:
    return scores.new_empty(scores.shape[:2], dtype=torch.long)


def _forward_shapes(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return emissions.new_empty(emissions.shape), emissions.new_empty(emissions.shape[:2])


def _gradient_shapes(
    gradient: Tensor, weights: Tensor, emissions: Tensor, table: Tensor, *_: Any
) -> tuple[Tensor, ...]:
    batch, _time, states = emissions.shape
    return tuple(map(gradient.new_empty, (weights.shape, table.shape, (batch, states))))


viterbi_kernels = functools.partial(
    Recurrence,
    Forms("best_path", "chains.best_path", scan.best_path),
    _path_shape,
    _chain_variant,
    _chain_trial,
)
forward_kernels = functools.partial(
    Recurrence,
    Forms("predict", "chains.forward_pass", scan.forward_pass),
    _forward_shapes,
    _chain_variant,
    _chain_trial,
)
gradient_kernels = functools.partial(
    Recurrence,
    Forms("forward_gradients", "chains.forward_gradients"),
    _gradient_shapes,
    _chain_variant,
    _gradient_trial,
)
beat_kernels = functools.partial(
    Recurrence,
    Forms("best_chains", "beats.best_chains", on_cpu=False),
    lambda strength, *_: (strength.new_empty(strength.shape), _path_shape(strength)),
    lambda strength, costs, nearest: (strength.dtype, costs.shape[1], nearest),
    _beat_trial,
)
bar_kernels = functools.partial(
    Recurrence, Forms("best_beats", "beats.best_beats"), _path_shape, _bar_variant, _bar_trial
)


def register_gradient(forward: Recurrence, gradients: Recurrence) -> None:
    """Make ``gradients`` the backward pass of ``forward``."""

    def keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        emissions, table, _, lengths, ctx.sticky = inputs
        ctx.save_for_backward(output[0], emissions, table, lengths)
        ctx.mark_non_differentiable(output[1])

    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        # A second derivative needs the reference, because autograd cannot see into a kernel.
        differentiated = torch.is_grad_enabled() or transforming()
        function = gradients.reference if differentiated else gradients.call
        return *function(gradient, *ctx.saved_tensors, ctx.sticky), None, None

    torch.library.register_autograd(forward.name, backward, setup_context=keep)
