"""Music repeats, so passages that sound alike share what was heard in each of them."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchchord.core.tensors import full_precision, register
from torchchord.kernels.blocks import banded
from torchchord.scoring.network.trunk import ChromaViews

#: The passage around a step of 186 ms has seven blocks of four steps, or 5 s in all.
_BLOCKS, _BLOCK = 7, 4
#: What the bass counts beside the treble, and how much of the long-term mean is taken from both.
_BASS, _KEY = 0.7, 0.5
#: The cosine at which repeats count for half, and how fast their weight grows with it.
_ALIKE, _SHARPNESS = 0.58, 12 / math.log(2)
#: The weight of the repeats, per unit of doubt. Passages of quick changes all sound alike, so a
#: fixed weight would blur chords that were heard clearly.
_HEED = 3.0
#: Repeats lie from 2 s to 3 min away. The upper limit keeps the cost linear in a song's length.
_NEAREST, _FARTHEST = 12, 1024


def harmony(views: ChromaViews) -> Tensor:
    """(batch, time, 12): the chroma minus a part of its long-term mean, which reflects the key."""
    treble, bass = (views.peak_scaled - _KEY * views.long_term).unbind(2)
    return treble + _BASS * bass


def passages(harmony: Tensor, block_sums: Tensor) -> Tensor:
    """(batch, time, 12) to (batch, 12 * blocks, time), of unit length."""
    batch, time, _ = harmony.shape
    rows = harmony.mT.reshape(batch * 12, 1, time)
    blocks = nn.functional.conv1d(rows, block_sums, padding=block_sums.shape[2] // 2)
    blocks = blocks.view(batch, -1, time)
    return blocks / torch.linalg.vector_norm(blocks, dim=1, keepdim=True).clamp_min(1e-3)


class Repeats(nn.Module):
    """``p[t] + heed (1 - max p[t]) sum(w[t, s] p[s]) / (1 + sum(w[t, s]))``, over the steps ``s``.

    ``w[t, s] = 2 ** (sharpness (cos(passage t, passage s) - alike))``, or 0 too near or too far.
    """

    block_sums: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        steps = torch.arange(_BLOCKS * _BLOCK + 1) - _BLOCK * torch.arange(_BLOCKS).view(-1, 1, 1)
        register(self, "block_sums", ((steps >= 0) & (steps <= _BLOCK)).float())
        distance = torch.arange(_FARTHEST + 2)
        within = (distance >= _NEAREST) & (distance <= _FARTHEST)
        register(self, "bias", torch.where(within, -_SHARPNESS * _ALIKE, -1e4))

    @full_precision
    def forward(self, harmony: Tensor, probabilities: Tensor, triads: Tensor) -> Tensor:
        """``p`` is (batch, steps, 2 frames, labels), zero on padding. The sum is not normalised.

        ``triads`` (labels, 25) sums ``p`` by triad before ``max p`` is taken, so that the maximum
        is the same in any vocabulary.
        """
        heard = passages(harmony, self.block_sums.to(harmony.dtype)).mT
        total = banded(self._weighted_sum, _FARTHEST, heard, probabilities.flatten(2))
        total = total.view(probabilities.shape)
        doubt = 1 - (probabilities @ triads.to(probabilities.dtype)).amax(3, keepdim=True)
        return probabilities + total * (_HEED * doubt / (1 + total.sum(3, keepdim=True)))

    def _weighted_sum(self, heard: Tensor, others: Tensor, values: Tensor, apart: Tensor) -> Tensor:
        bias = self.bias.to(heard.dtype).index_select(0, apart.clamp_max(_FARTHEST + 1).flatten())
        return bias.view_as(apart).baddbmm(heard, others.mT, alpha=_SHARPNESS).exp2_() @ values
