"""Chord transitions: log-probabilities indexed ``[from, to]``, and their form for the kernels."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchchord.chords.keys import key_profile, ring_positions
from torchchord.chords.labels import NO_CHORD
from torchchord.chords.spelling import to_harte
from torchchord.chords.vocabulary import chords_of, quality_indices, simplify, vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.public import public
from torchchord.core.tensors import LOWEST, describe


@public
class StayOrSwitch(NamedTuple):
    """Transitions in which a change does not depend on the chord that it leaves.

    Inference on them is linear in the number of states. Each field holds log-probabilities of
    shape (), (states,) or (batch, states), and ``stay`` must not be under ``switch``.
    """

    #: The log-probability of staying in state ``j``.
    stay: Tensor
    #: The log-probability of entering state ``j`` from any one other state.
    switch: Tensor


def _with_stay(weights: Tensor, stay: float | None) -> Tensor:
    """Log-probabilities from weights; ``stay`` sets the diagonal and scales the rest to fit."""
    if stay is None:
        return (weights / weights.sum(1, keepdim=True)).log()
    if not 0 <= stay <= 1:
        raise UsageError(f"stay must be a probability from 0 to 1, not {stay}")
    same = torch.eye(len(weights))
    others = weights * (1 - same)
    return (stay * same + (1 - stay) * others / others.sum(1, keepdim=True).clamp_min(1e-30)).log()


def _with_no_chord(weights: Tensor) -> Tensor:
    """Add ``N``, as likely to follow any chord as the average chord is, and as likely to stay."""
    grown = torch.nn.functional.pad(weights, (0, 1, 0, 1), value=float(weights.mean()))
    grown[-1, -1] = weights.diagonal().mean()
    return grown


def uniform_transitions(states: int, *, stay: float | None = None) -> Tensor:
    """(states, states): every change is as likely as any other."""
    return _with_stay(torch.ones(states, states), stay)


def circle_of_fifths_transitions(
    vocabulary: str | Iterable[str] = "majmin", *, epsilon: float = 1.0, stay: float | None = None
) -> Tensor:
    """(labels, labels) in proportion to ``12 - d + epsilon`` at distance ``d`` on the ring."""
    place = torch.tensor(ring_positions(vocabulary_labels(vocabulary)))
    steps = (place[:, None] - place).abs()
    return _with_stay(_with_no_chord(12.0 - torch.minimum(steps, 24 - steps) + epsilon), stay)


def key_profile_transitions(
    vocabulary: str | Iterable[str] = "majmin", *, stay: float | None = None
) -> Tensor:
    """(labels, labels) in proportion to one plus the correlation of Krumhansl's key profiles."""
    profiles = torch.tensor([key_profile(c) for c in chords_of(vocabulary_labels(vocabulary))])
    return _with_stay(_with_no_chord(1 + torch.atleast_2d(profiles.corrcoef())), stay)


def counted_transitions(
    sequences: Iterable[Iterable[str]],
    vocabulary: str | Iterable[str] = "majmin",
    *,
    smoothing: float = 1.0,
    stay: float | None = None,
) -> Tensor:
    """(labels, labels) from how often each label follows another, pooled over transpositions.

    Give one label per frame or beat. With one label per segment, also give ``stay``.
    ``smoothing`` is added to every count.
    """
    labels = vocabulary_labels(vocabulary)
    pairs = []
    for sequence in sequences:
        path = [simplify(to_harte(label), labels) for label in sequence]
        pairs += [(a, b) for a, b in itertools.pairwise(path) if None not in (a, b)]
    return transitions_from_pairs(torch.tensor(pairs).view(-1, 2).long(), labels, smoothing, stay)


def transitions_from_pairs(
    pairs: Tensor, labels: tuple[str, ...], smoothing: float = 1.0, stay: float | None = None
) -> Tensor:
    """``counted_transitions`` from (n, 2) label indices."""
    qualities, own = quality_indices(labels)
    quality = torch.tensor([*own, len(qualities)])
    root = torch.tensor([chord.root for chord in chords_of(labels)] + [0])
    pitched = torch.tensor([label != NO_CHORD for label in labels])
    interval = (root - root[:, None]) % 12 * (pitched & pitched[:, None])
    kind = (quality[:, None] * (len(qualities) + 1) + quality) * 12 + interval
    members = torch.bincount(kind.flatten())
    counts = torch.bincount(kind[pairs[:, 0], pairs[:, 1]], minlength=len(members))
    weights = 12 * counts[kind] / members[kind] + smoothing
    return _with_stay(weights + (weights.sum(1, keepdim=True) == 0), stay)


class TransitionTable(NamedTuple):
    """Log-weights, for each song or once for all.

    A dense table is (batch or 1, from, to). A sticky one is (batch or 1, 3, states), with the rows
    ``own``, ``leave`` and ``enter``: there is a way of weight ``leave[i] + enter[j]`` from any
    ``i`` to any ``j``, and one more of weight ``own[j]`` from ``j`` to itself.
    """

    rows: Tensor
    sticky: bool

    def reversed(self) -> TransitionTable:
        if not self.sticky:
            return TransitionTable(self.rows.mT, False)
        own, leave, enter = self.rows.unbind(1)
        return TransitionTable(torch.stack([own, enter, leave], 1), True)


def as_table(
    transitions: Tensor | StayOrSwitch, like: Tensor, *, best: bool = False
) -> TransitionTable:
    """Check transitions against (batch, time, states) values. ``best`` is for Viterbi."""
    batch, _, states = like.shape
    if isinstance(transitions, StayOrSwitch):
        fields = [torch.as_tensor(field).to(like) for field in transitions]
        for name, field in zip(("stay", "switch"), fields, strict=True):
            if field.shape not in ((), (states,), (batch, states), (batch, 1)):
                raise UsageError(
                    f"{name} must have shape (), ({states},) or {(batch, states)}, "
                    f"not {tuple(field.shape)}"
                )
        own, enter = fields
        if not best:
            # A sum over all predecessors already holds the state itself once, as a switch.
            share = -torch.expm1(enter.clamp_min(LOWEST) - own.clamp_min(LOWEST))
            own = own + share.clamp_min(1e-30).log()
        leave = like.new_zeros(1, states)
        return TransitionTable(torch.stack(torch.broadcast_tensors(own, leave, enter), 1), True)
    shapes = ((states, states), (batch, states, states))
    if not isinstance(transitions, Tensor) or transitions.shape not in shapes:
        raise UsageError(
            f"transitions must have shape {shapes[0]} or {shapes[1]}, not {describe(transitions)}"
        )
    return TransitionTable(transitions.to(like).reshape(-1, states, states), False)
