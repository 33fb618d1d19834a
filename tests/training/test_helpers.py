import itertools

import pytest
import torch
from support import play, random_frames, timed
from torch.utils.data import DataLoader

import torchchord
from torchchord import Frames, training
from torchchord.chords import chord_templates, vocabulary_labels
from torchchord.training import (
    IGNORE,
    ChordDataset,
    collate,
    frame_loss,
    frame_targets,
    sequence_loss,
    transpose,
)

LABELS = vocabulary_labels()


def test_targets_follow_the_edges_and_mask_what_is_unknown():
    frames = Frames(
        torch.zeros(2, 5, 1), torch.tensor([5, 1]), torch.tensor([[0, 0.5, 2.9, 3, 4, 9]] * 2), 1
    )
    truth = timed(["C:7", "D:min", "E:sus4", "N"], 1.0)
    assert frame_targets(frames, [truth] * 2, LABELS).tolist() == [
        [0, 14, IGNORE, 24, IGNORE],
        [0] + [IGNORE] * 4,
    ]


def test_features_and_targets_transpose_together():
    targets = torch.tensor([[11, 12, 24, IGNORE], [0, 23, 24, 5]])
    chroma = chord_templates()[targets.clamp(0, 23)].repeat(1, 1, 2)
    frames, moved = transpose(
        Frames.from_hop(chroma, hop=1), targets, torch.tensor([2, -1]), LABELS
    )
    assert moved.tolist() == [[1, 14, 24, IGNORE], [11, 22, 24, 4]]
    assert torch.equal(frames.values[:, :2], chord_templates()[moved[:, :2]].repeat(1, 1, 2))


def test_the_frame_loss_is_cross_entropy_without_the_padding():
    scores, targets = (
        random_frames([3, 1], 4).values,
        torch.tensor([[0, IGNORE, 2], [1, IGNORE, IGNORE]]),
    )
    expected = torch.nn.functional.cross_entropy(scores.nan_to_num().mT, targets)
    torch.testing.assert_close(frame_loss(scores, targets), expected)
    assert frame_loss(scores, torch.full_like(targets, IGNORE)) == 0


def test_the_sequence_loss_sums_over_unknown_frames():
    scores, matrix = torch.randn(1, 3, 2, requires_grad=True), torch.randn(2, 2, requires_grad=True)
    weights = {
        p: (scores[0, range(3), p].sum() + matrix[p[:-1], p[1:]].sum()).exp()
        for p in itertools.product(range(2), repeat=3)
    }
    expected = -((weights[0, 0, 1] + weights[0, 1, 1]) / sum(weights.values())).log() / 2
    loss = sequence_loss(scores, torch.tensor([[0, IGNORE, 1]]), matrix)
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, (scores, matrix)) for x in (loss, expected))
    )


def test_excerpts_keep_their_labels_in_step(labelled):
    import torchchord

    dataset = ChordDataset(labelled, sample_rate=8000, seconds=5)
    batch = next(iter(DataLoader(dataset, batch_size=6, collate_fn=collate)))
    assert batch.waveforms.shape == (6, 40000) and batch.truths[0].duration == pytest.approx(5)
    out = torchchord.recognizer("pcr-gamma", sample_rate=8000)(batch.waveforms, batch.lengths)
    assert (out.path == frame_targets(out, batch.truths, LABELS)).float().mean() > 0.85


@pytest.mark.parametrize("semitones", [3, -4])
def test_transposing_moves_the_notes_as_the_music_would(semitones):
    model = torchchord.recognizer(sample_rate=22050)
    frames, moved = (model.features(torch.from_numpy(play(cents=c))) for c in (0, 100 * semitones))
    targets = training.frame_targets(frames, [timed()], model.labels)
    frames, targets = training.transpose(frames, targets, semitones, model.labels)
    assert torch.cosine_similarity(frames.notes.flatten(), moved.notes.flatten(), 0) > 0.9
    assert (model.decode(frames).path == targets).float().mean() > 0.9
