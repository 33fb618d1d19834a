"""Music repeats, so passages that sound alike share what was heard in each of them."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.tensors import full_precision, hold, runs_in_cache

#: A passage is so many blocks of so many steps (5 s in all) around a step of 186 ms.
_BLOCKS, _BLOCK = 7, 4
#: Of treble and bass chroma, and of the long-term mean of each, which is taken away.
_MIX = (1.0, 0.7, -0.5, -0.35)
#: The likeness at which repeats count for half, and how fast their weight grows with it.
_ALIKE, _SHARPNESS = 0.58, 12.0
#: The weight of the repeats, per unit of doubt. Passages of quick changes all sound alike, so a
#: fixed weight would blur chords that were heard clearly.
_HEED = 3.0
#: Repeats lie from 2 s to 3 min away. The latter keeps the cost linear in a song's length.
_NEAREST, _FARTHEST = 12, 1024
_ROWS_AT_ONCE = 256


def _passage_kernel() -> Tensor:
    """(blocks, views, steps): each block's sum over its steps and one more."""
    steps = torch.arange(_BLOCKS * _BLOCK + 1) - _BLOCK * torch.arange(_BLOCKS)[:, None]
    return ((steps >= 0) & (steps <= _BLOCK))[:, None] * torch.tensor(_MIX)[:, None]


def passages(views: Tensor, kernel: Tensor) -> Tensor:
    """(batch, 12, views, time) chroma to (batch, 12 * blocks, time) of unit length."""
    blocks = nn.functional.conv1d(views.flatten(0, 1), kernel, padding=kernel.shape[2] // 2)
    blocks = blocks.view(views.shape[0], -1, views.shape[3])
    return blocks / torch.linalg.vector_norm(blocks, dim=1, keepdim=True).clamp_min(1e-3)


def votes(near: Tensor, far: Tensor, values: Tensor, ahead: int, bias: Tensor) -> Tensor:
    """The (batch, m, labels) ``values`` of ``far`` passages, summed by likeness to ``near`` ones.

    Those are (batch, size, m) and (batch, size, n), and ``near`` starts ``ahead`` steps later.
    """
    rows = torch.arange(ahead, ahead + near.shape[2], device=near.device)
    distance = (rows[:, None] - torch.arange(far.shape[2], device=far.device)).abs_()
    offsets = bias.index_select(0, distance.clamp_max_(_FARTHEST + 1).flatten()).view_as(distance)
    return torch.baddbmm(offsets, near.mT, far, alpha=_SHARPNESS).exp_().bmm(values)


class Repeats(nn.Module):
    """Adds to a step's chord probabilities the mean of its repeats', as far as it is in doubt."""

    kernel: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        distance = torch.arange(_FARTHEST + 2)
        within = (distance >= _NEAREST) & (distance <= _FARTHEST)
        hold(self, "kernel", _passage_kernel())
        hold(self, "bias", torch.where(within, -_SHARPNESS * _ALIKE, -1e4))

    @full_precision
    def forward(self, views: Tensor, shares: Tensor) -> Tensor:
        """``shares`` are (batch, time, 2, labels), zero on padding. The sum is not normalised."""
        heard, values = passages(views, self.kernel.to(views.dtype)), shares.flatten(2)
        bias = self.bias.to(views.dtype)
        if runs_in_cache(heard) or (
            not torch.compiler.is_compiling() and values.shape[1] > 2 * _FARTHEST
        ):
            size = _ROWS_AT_ONCE if heard.is_cpu else _FARTHEST
            parts = []
            for start in range(0, values.shape[1], size):
                far = slice(max(0, start - _FARTHEST), start + size + _FARTHEST)
                near = heard[..., start : start + size]
                parts.append(votes(near, heard[..., far], values[:, far], start - far.start, bias))
            total = torch.cat(parts, 1)
        else:
            total = votes(heard, heard, values, 0, bias)
        total = total.view(shares.shape)
        doubt = 1 - shares.amax(3, keepdim=True)
        return torch.addcmul(shares, total, doubt / (1 + total.sum(3, keepdim=True)), value=_HEED)
