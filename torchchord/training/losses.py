"""Losses over padded batches. Targets under 0 are unknown, and count for nothing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchchord.chords.labels import NO_CHORD
from torchchord.chords.spelling import to_harte
from torchchord.chords.vocabulary import simplify
from torchchord.core.errors import UsageError
from torchchord.core.tensors import (
    check_floats,
    checked_lengths,
    describe,
    full_precision,
    moved,
    valid_mask,
    zero_padding,
)
from torchchord.temporal.hmm.inference import log_partition
from torchchord.temporal.hmm.left_to_right import alignment_log_sum
from torchchord.temporal.hmm.transitions import StayOrSwitch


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


@full_precision
def alignment_loss(
    scores: Tensor,
    charts: Sequence[Sequence[str]],
    labels: Sequence[str],
    lengths: Tensor | None = None,
) -> Tensor:
    """Minus the log-probability that each song plays its chart, with any times, per frame.

    A chart is a song's chords in order. ``N`` may come before and after it, and a chord outside
    the ``labels`` may be heard as any. A song with fewer frames than chords counts for nothing.
    """
    check_floats(scores, "scores", "batch", "time", "labels")
    known, lengths = tuple(map(to_harte, labels)), checked_lengths(lengths, scores)
    if len(known) != scores.shape[2] or NO_CHORD not in known:
        raise UsageError(f"expected {scores.shape[2]} labels, with {NO_CHORD} among them")
    if len(charts) != len(scores) or any(isinstance(chart, str) for chart in charts):
        raise UsageError(f"expected {len(scores)} lists of chords, one per song")
    rows = [_states(chart, known) for chart in charts]
    table = moved(pad_sequence(rows, batch_first=True), scores.device)
    states, shortest = table.unbind(2)
    # The column past the labels is that of "any".
    logs = pad(zero_padding(scores, lengths).log_softmax(2), (0, 1))
    logs = logs.gather(2, states[:, None].expand(-1, scores.shape[1], -1))
    sums = alignment_log_sum(logs, lengths, list(map(len, rows)), shortest=shortest)
    possible = sums > -math.inf
    return -torch.where(possible, sums, 0).sum() / (lengths * possible).sum().clamp_min(1)


def _states(chart: Sequence[str], labels: tuple[str, ...]) -> Tensor:
    """(states, 2): each one's label and fewest frames. No two neighbours have one label."""
    indices = (simplify(to_harte(name), labels) for name in (NO_CHORD, *chart, NO_CHORD))
    runs = [len(labels) if index is None else index for index, _ in itertools.groupby(indices)]
    return torch.tensor([[index, 0 < at < len(runs) - 1] for at, index in enumerate(runs)])
