"""Chords and basses on beats, without the clutter that a player would not want to read."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchord.chords.labels import QUALITIES, parse_chord
from torchchord.core.frames import NOMINAL_BEAT, Frames
from torchchord.core.tensors import TINY, moved, take_frames
from torchchord.temporal.hmm.inference import viterbi
from torchchord.temporal.hmm.transitions import StayOrSwitch

#: In log-probability: what a change costs in the middle of a bar, and on a weak beat.
_HALF_BAR, _WEAK_BEAT = 1.5, 3.5
#: What each beat costs with a diminished or augmented triad, and with a bass that is not the root.
_ALTERED, _INVERTED = 1.0, 1.5
#: Added to each chord's probability and each bass note's share, so that no beat rules one out.
_CHORD_FLOOR, _BASS_FLOOR = 0.01, 0.05
#: A chord is part of a loop if its probability, times the number of its occurrences within
#: ``_LONGEST_LOOP`` beats, reaches ``_LOOPED``.
_LONGEST_LOOP, _LOOPED = 64, 1.2
#: A chord with this probability on its first or last beat really lasts for that beat.
_CLEAR = 0.8


def change_costs(places: Tensor, metres: Tensor) -> Tensor:
    """What a change costs at (batch, beats) places in the bar, from 1. A bar line is free."""
    weak = torch.full_like(places, _WEAK_BEAT, dtype=torch.float32)
    return torch.where(2 * (places - 1) == metres, _HALF_BAR, weak) * (places > 1)


def cheapest_path(scores: Tensor, costs: Tensor, beats: Frames) -> Tensor:
    """Viterbi on (batch, beats, states), where a change on a beat has its (batch, beats) cost.

    Viterbi takes fixed transitions, so every switch costs ``_WEAK_BEAT``. For less, a path can pass
    through one more state, which exists only between two beats and pays back the difference.
    """
    scores = scores * (beats.edges.diff(dim=1) / NOMINAL_BEAT)[..., None].clamp_min(TINY)
    between = torch.cat([torch.zeros_like(scores), 2 * _WEAK_BEAT - costs[..., None]], 2)
    steps = torch.stack([between, pad(scores, (0, 1), value=-torch.inf)], 2).flatten(1, 2)
    moves = StayOrSwitch(scores.new_zeros(()), scores.new_full((), -_WEAK_BEAT))
    return viterbi(steps, moves, 2 * beats.lengths)[:, 1::2]


def _changes(path: Tensor) -> Tensor:
    return path != pad(path, (1, -1), value=-2)


def looped_chords(frames: Frames, beats: Frames, places: Tensor) -> Tensor:
    """(batch, beats): the chords that start at the same place of other bars nearby, and else -1.

    A short chord fades at its edges, so the frame at a beat's middle counts for half. A chord of
    one or two beats only matches another short chord. The first and last beats of a longer chord
    count only if they are clear, so that a doubtful early change can still move to the bar line.
    """
    (_, time, labels), middles = frames.values.shape, (beats.edges[:, :-1] + beats.edges[:, 1:]) / 2
    at_middles = (torch.searchsorted(frames.edges, middles) - 1).clamp(0, time - 1)
    centres = take_frames(frames.values, at_middles).softmax(2)
    probability, path = ((centres + beats.values.exp()) / 2).max(2)
    starts = _changes(path.masked_fill(~beats.mask, -1))
    runs = starts.cumsum(1)
    first, stop = (torch.searchsorted(runs, runs, right=right) for right in (False, True))
    is_short, is_inner = stop - first <= 2, ~starts & ~pad(starts, (-1, 1), value=True)
    codes = torch.where(starts & beats.mask, 2 * (places * labels + path) + is_short, -1)
    nearby = pad(codes, (_LONGEST_LOOP,) * 2, value=-1).unfold(1, 2 * _LONGEST_LOOP + 1, 1)
    occurrences = (nearby == codes[..., None]).sum(2).gather(1, first)
    is_settled = is_short | is_inner | (probability >= _CLEAR)
    return torch.where(is_settled & (occurrences * probability >= _LOOPED), path, -1)


def tidy_chords(beats: Frames, kept: Tensor, costs: Tensor, labels: Sequence[str]) -> Frames:
    """Find the cheapest path through the ``kept`` chords, and average it into the probabilities."""
    probabilities, states = beats.values.exp(), torch.arange(len(labels), device=kept.device)
    doubted = QUALITIES["dim"], QUALITIES["aug"]
    altered = torch.tensor([bool(c and c.tones in doubted) for c in map(parse_chord, labels)])
    altered = moved(altered, kept.device, probabilities.dtype)
    scores = (probabilities + _CHORD_FLOOR).log() - _ALTERED * altered
    scores = scores.masked_fill((kept[..., None] >= 0) & (kept[..., None] != states), -torch.inf)
    chosen = cheapest_path(scores, costs, beats)[..., None] == states
    return beats.with_values(((probabilities + chosen) / 2).log())


def tidy_bass(beats: Frames, path: Tensor, costs: Tensor, labels: Sequence[str]) -> Tensor:
    """Picks a tone of each chord by the evidence in ``beats``, as one-hot (batch, beats, 12)."""
    prior = np.full((len(labels), 12), -np.inf, np.float32)
    for row, chord in zip(prior, map(parse_chord, labels), strict=True):
        root, tones = (chord.root, chord.tones) if chord else (0, ())
        row[[(root + tone) % 12 for tone in tones]] = -_INVERTED
        row[root] = 0
    evidence = beats.values.clamp_min(0)
    shares = evidence / (evidence.sum(2, keepdim=True) + TINY)
    prior_on_beats = moved(torch.from_numpy(prior), shares.device, shares.dtype)[path]
    scores = (shares + _BASS_FLOOR).log() + prior_on_beats
    notes = cheapest_path(scores, costs.clamp_min(_HALF_BAR) * ~_changes(path), beats)
    return (notes[..., None] == torch.arange(12, device=notes.device)).to(shares.dtype)
