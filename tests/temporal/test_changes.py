"""Placing changes more finely than a frame."""

import math

import numpy as np
import pytest
import torch
from support import random_frames

from torchchord import Frames
from torchchord.temporal import changes
from torchchord.temporal.changes import fine_edges


def random_songs(lengths, seed):
    """With runs of every length down to one frame, and NaN on the padding."""
    generator = torch.Generator().manual_seed(seed)
    scores, notes = (random_frames(lengths, size, seed) for size in (4, 168))
    moves = torch.rand(scores.mask.shape, generator=generator) < 0.25
    path = torch.where(scores.mask, moves.cumsum(1) % 4, -1)
    return scores.with_values(3 * scores.values.log()), path, notes.values.unflatten(2, (2, 84))


def plain_shift(scores, path, notes, at):
    """In frames, of one song's change at the start of frame ``at``."""
    levels, near = np.sqrt(notes.prod(1)), range(max(0, at - 8), min(len(path), at + 8))
    flux = {t: (levels[t] - levels[max(0, t - 1)]).clip(0).sum() for t in near}
    ends = [0, *(np.flatnonzero(np.diff(path)) + 1), len(path)]
    start, end, logits = ends[ends.index(at) - 1], ends[ends.index(at) + 1], {}
    for shift in np.arange(-15, 16) / 4:
        if (start + at) / 2 < at + shift < (at + end) / 2:
            logits[shift] = 0
            for t in near:
                old, new = np.exp(scores[t, [path[at - 1], path[at]]])
                share = min(1, max(0, t + 1 - at - shift))
                z = (t + 0.5 - at - shift - changes._LEAD) / changes._WIDTH
                onset = -z * math.exp(-(z**2) / 2) * flux[t] / (sum(flux.values()) / 16)
                logits[shift] += changes._SCORES * share * (new - old) / (new + old)
                logits[shift] += changes._ONSETS * onset
    return np.average([*logits], weights=np.exp([*logits.values()]))


@pytest.mark.parametrize("seed", range(4))
def test_against_a_plain_loop(seed):
    scores, path, notes = random_songs([60, 17, 2], seed)
    edges = fine_edges(scores, path, notes)
    for song, length in enumerate(scores.lengths):
        own = [part[song, :length].numpy() for part in (scores.values, path, notes)]
        for at in np.flatnonzero(np.diff(own[1])) + 1:
            assert edges[song, at] / 0.1 == pytest.approx(at + plain_shift(*own, at), abs=0.063)


@pytest.mark.parametrize("seed", range(4))
def test_every_chord_keeps_some_length_and_the_song_its_ends(seed):
    scores, path, notes = random_songs([200, 31, 1], seed)
    for edges in (fine_edges(scores, path, notes), fine_edges(scores, path, None)):
        assert (edges.diff(dim=1) >= 0).all() and not edges[:, 0].any()
        assert torch.equal(edges[:, 1:][~scores.mask], scores.edges[:, 1:][~scores.mask])
        assert torch.equal(edges[:, -1], scores.durations)
        moves = (path[0].diff() != 0).nonzero()[:, 0] + 1
        assert edges[0, [0, *moves, -1]].diff().min() > 0.049


def test_without_notes_a_frame_that_is_in_doubt_is_shared():
    new = torch.tensor([0.0] * 9 + [0.5] + [1.0] * 10)
    scores = Frames.from_hop(torch.stack([1 - new, new], 1).log()[None], hop=0.1)
    assert fine_edges(scores, (new > 0).long()[None], None)[0, 9] == pytest.approx(0.95)
