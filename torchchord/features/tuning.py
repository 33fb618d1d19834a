"""Per-song tuning of a spectrum with three bins per semitone."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchchord.tensors import TINY, valid_mask


def estimate_tuning(spectrum: Tensor, lengths: Tensor) -> Tensor:
    """Each song's distance from A = 440 Hz in semitones, from -0.5 to 0.5.

    ``spectrum`` is (batch, time, 3 * notes), each note's bins being flat, in tune and sharp. The
    result, (batch,), is the phase of the spectrum's ripple of one cycle per semitone.
    """
    # A product with the mask needs no copy; a front end's padding is always finite.
    mask = valid_mask(lengths, spectrum.shape[1]).to(spectrum.dtype)
    thirds = (mask[:, None] @ spectrum)[:, 0].unflatten(1, (-1, 3)).sum(1)
    flat, centre, sharp = (thirds / (thirds.sum(1, keepdim=True) + TINY)).unbind(1)
    sine, cosine = math.sqrt(3) / 2 * (sharp - flat), centre - (sharp + flat) / 2
    # A spectrum without ripple has no phase, and no gradient either: call it in tune.
    return torch.atan2(sine, cosine + 1e-5) / (2 * math.pi)


def retuning_matrix(tuning: Tensor, bins: int) -> Tensor:
    """(batch, bins, bins) linear interpolation that moves each song's notes to their own bins."""
    position = torch.arange(bins, device=tuning.device, dtype=tuning.dtype)
    distance = position[:, None] - position - 3 * tuning[:, None, None]
    return (1 - distance.abs()).clamp_min(0)
