"""How the networks see chroma."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.core.errors import UsageError
from torchchord.core.tensors import check_floats, checked_lengths, full_precision, valid_mask

#: Frames to each side (15 s) of the running mean that tells the network the key.
_CONTEXT = 160


class ChromaViews(NamedTuple):
    """Each is (batch, time, 2, 12), treble then bass, and zero on padding."""

    compressed: Tensor
    peak_scaled: Tensor
    #: The running mean of ``peak_scaled``.
    long_term: Tensor


def contrast(values: Tensor, axis: int = -1) -> Tensor:
    """What all pitch classes share would otherwise swamp the differences between them."""
    return values.sub(values.mean(axis, keepdim=True), alpha=0.8)


def _running_sum(values: Tensor) -> Tensor:
    sums = nn.functional.pad(values, (0, 0, 0, 0, _CONTEXT + 1, _CONTEXT)).cumsum(1)
    return sums[:, 2 * _CONTEXT + 1 :] - sums[:, : -2 * _CONTEXT - 1]


@full_precision
def chroma_views(chroma: Tensor, lengths: Tensor | None) -> ChromaViews:
    """Of (batch, time, 24) chroma."""
    check_floats(chroma, "chroma", "batch", "time", "24")
    if chroma.shape[2] != 24:
        raise UsageError(
            "the network needs 24 values per frame, treble and bass NNLS chroma, "
            f"not {chroma.shape[2]}"
        )
    real = valid_mask(checked_lengths(lengths, chroma), chroma.shape[1])[..., None, None]
    compressed = torch.where(real, chroma.unflatten(2, (2, 12)), 0).clamp_min(0).log1p()
    scaled = (compressed / (compressed.amax(3, keepdim=True) + 0.1)).square()
    mean = _running_sum(scaled) * (real / _running_sum(real.to(scaled.dtype)).clamp_min(1))
    return ChromaViews(contrast(2 * compressed), contrast(3 * scaled), contrast(6 * mean))
