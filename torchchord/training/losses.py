"""Losses over padded batches. Targets under 0 are unknown, and count for nothing."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchchord.errors import UsageError
from torchchord.temporal.hmm.inference import log_partition
from torchchord.temporal.hmm.transitions import StayOrSwitch
from torchchord.tensors import check_floats, checked_lengths, describe, full_precision, valid_mask


def _check(scores: Tensor, targets: Tensor) -> None:
    check_floats(scores, "scores", "batch", "time", "labels")
    shape = tuple(scores.shape[:2])
    if not isinstance(targets, Tensor) or targets.shape != shape or targets.dtype != torch.long:
        raise UsageError(
            f"targets must be an int64 tensor of shape {shape}, not {describe(targets)}"
        )


@full_precision
def frame_loss(scores: Tensor, targets: Tensor) -> Tensor:
    """The mean cross-entropy of (batch, time, labels) logits or log-probabilities."""
    _check(scores, targets)
    known = targets >= 0
    logs = torch.where(known[..., None], scores, 0).log_softmax(2)
    picked = logs.gather(2, targets.clamp_min(0)[..., None])[..., 0]
    return -(picked * known).sum() / known.sum().clamp_min(1)


@full_precision
def sequence_loss(
    scores: Tensor,
    targets: Tensor,
    transitions: Tensor | StayOrSwitch,
    lengths: Tensor | None = None,
) -> Tensor:
    """Minus the log-probability of the targets' path under an HMM, per known frame.

    An unknown frame may be in any state. ``scores`` are log-likelihoods, before the HMM.
    """
    _check(scores, targets)
    known = (targets >= 0) & valid_mask(checked_lengths(lengths, scores), scores.shape[1])
    states = torch.arange(scores.shape[2], device=scores.device)
    agreeing = scores.masked_fill(known[..., None] & (targets[..., None] != states), -math.inf)
    everything, right = (log_partition(s, transitions, lengths) for s in (scores, agreeing))
    return (everything - right).sum() / known.sum().clamp_min(1)
