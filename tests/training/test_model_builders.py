"""The chord loss, conditioning tensors, and training within other frameworks."""

import numpy as np
import pytest
import scipy.stats
import torch
from support import TUNE, cli, play, timed

import torchchord
from torchchord import Frames, Transcription, UsageError, training
from torchchord.chords import to_lead_sheet, vocabulary_labels
from torchchord.evaluation import map_label, score_song
from torchchord.temporal import counted_transitions
from torchchord.training.fitting import augmented, margin_of

RATE = 11025
SOUND = torch.from_numpy(play(seconds=1, rate=RATE))[None]
WRONG = ["Eb:maj", "B:min", "F#:maj", "C#:min"]


def test_the_loss_is_low_only_for_the_chords_that_sound():
    loss = training.ChordLoss(RATE).eval()
    right, wrong = (loss(SOUND, [timed(labels, 1)]) for labels in (TUNE, WRONG))
    assert 0 < right < 1.5 and wrong > 10
    indices = torch.tensor([[loss.labels.index(label) for label in TUNE]]).repeat_interleave(75, 1)
    torch.testing.assert_close(loss(SOUND, indices), right)
    torch.testing.assert_close(loss(SOUND / 100, indices), right, atol=0.05, rtol=0)
    assert loss(0 * SOUND, indices) > 10 and not any(p.requires_grad for p in loss.parameters())
    draws = torch.stack([loss.train()(SOUND, indices) for _ in range(4)])
    assert len(draws.unique()) == 4 and (draws - right).abs().max() < 0.5


@pytest.mark.parametrize("training_mode", [False, True])
def test_the_losss_gradient_is_finite_and_spares_the_padding(training_mode):
    waveforms = torch.cat([SOUND, 0 * SOUND, SOUND]).requires_grad_()
    loss = training.ChordLoss(RATE, "sevenths").train(training_mode)
    loss(waveforms, [timed(WRONG, 1)] * 3, [4 * RATE, 4 * RATE, RATE]).backward()
    assert waveforms.grad.isfinite().all() and waveforms.grad[0].any()
    assert not waveforms.grad[2, RATE:].any()


def test_chord_tensors_of_transcriptions():
    song = Transcription(np.array([[0, 1], [1, 2], [3, 4], [4, 5]]), ["Am7", "G/B", "X", "Csus4"])
    found = training.chord_tensors([song, timed(["C"], 1)], 1, 6)
    assert found.indices.tolist() == [[21, 7, 24, 24, 0, 24], [0] + [24] * 5]
    assert found.root[0].tolist() == [9, 7, 12, 12, 0, 12]
    assert found.quality[0].tolist() == [4, 0, 14, 14, 7, 14]
    assert found.bass[0].tolist() == [9, 11, 12, 12, 0, 12]
    assert found.mask.int().tolist() == [[1, 1, 1, 0, 1, 0], [1] + [0] * 5]
    assert found.pitch_classes[0, 0].nonzero()[:, 0].tolist() == [0, 4, 7, 9]
    assert training.chord_tensors(song, 75).pitch_classes.shape == (1, 375, 12)


@pytest.mark.parametrize("method", ["neural", "histogram"])
def test_a_batchs_result_gives_the_tensors_of_its_transcriptions(method):
    model = torchchord.recognizer(method, sample_rate=RATE, inversions=True)
    sound = torch.from_numpy(play(["C:maj", "G:maj/3"], rate=RATE)).repeat(2, 1)
    out = model(sound, [4 * RATE, 3 * RATE])
    found = training.chord_tensors(out, 50, 220, labels=model.labels)
    expected = training.chord_tensors(model.transcriptions(out), 50, 220)
    for name in ("indices", "pitch_classes", "root", "quality", "mask"):
        assert torch.equal(getattr(found, name), getattr(expected, name))
    assert (found.bass == expected.bass).float().mean() > 0.95
    with pytest.raises(UsageError, match=r"model\.labels"):
        training.chord_tensors(out, 50)


def test_hidden_features_are_what_the_last_layer_reads():
    model = torchchord.recognizer(sample_rate=RATE)
    frames = model.features(SOUND.repeat(2, 1), [4 * RATE, RATE])
    read = []
    with model.scorer.exit.register_forward_pre_hook(lambda _, inputs: read.extend(inputs)):
        model.scorer(frames.values[:1], None, frames.notes[:1])
    features = model.scorer.embed(frames.values, frames.lengths, frames.notes)
    assert features.shape == (2, 44, 384) and not features[1, 11:].any()
    expected = read[0][0].flatten(0, 1).T[:22].repeat_interleave(2, 0)
    torch.testing.assert_close(features[0], expected, atol=1e-3, rtol=1e-3)


def test_lead_sheet_names_serve_wherever_a_label_does():
    names, labels = ["C", "Fm", "G7", "N.C."], ["C:maj", "F:min", "G:7", "N"]
    assert score_song(timed(names), timed(labels)) == score_song(timed(labels), timed(names))
    assert (map_label("Fm7"), to_lead_sheet("Fm")) == ("F:min", "Fm")
    assert torch.equal(counted_transitions([names]), counted_transitions([labels]))
    frames = Frames.from_hop(torch.rand(1, 4, 12), hop=2)
    targets = training.frame_targets(frames, [timed(names)], names)
    assert targets.tolist() == [[0, 1, 2, 3]]
    assert training.transpose(frames, targets, 7, ["C", "G", "Cm", "N"])[1][0, 0] == 1


def test_augmentation_keeps_chroma_and_targets_together():
    targets = torch.randint(12, (16, 5)).repeat_interleave(8, 1)
    frames = Frames.from_hop(torch.eye(12)[targets], torch.randint(20, 41, (16,)), hop=0.1)
    frames = frames.with_notes(torch.ones(16, 40, 2, 84))
    changed, moved = augmented(frames, targets, torch.Generator().manual_seed(0))
    assert torch.equal(changed.values.argmax(2), moved) and not torch.equal(moved, targets)
    assert changed.notes.mean((1, 2, 3)).unique().tolist() == [0, 1]


def test_the_margin_is_that_of_a_paired_t_test():
    before, after = np.random.default_rng(0).random((2, 7))
    interval = scipy.stats.ttest_rel(after, before).confidence_interval()
    seconds = (np.stack([30 * side, np.full(7, 30)]) for side in (before, after))
    assert margin_of(*seconds) == pytest.approx((interval.high - interval.low) / 2)


def test_train_says_when_its_validation_cannot_tell(labelled, tmp_path):
    flags = "-o", tmp_path / "w.npz", "--method", "template", "--set", "scorer=gaussian"
    result = cli("train", labelled, *flags)
    assert "on 1 songs kept back" in result.stdout and "too few songs to tell" in result.stderr
    assert "on 6 songs kept" in cli("train", labelled, *flags, "--validation", labelled).stdout


def test_a_batch_moves_and_is_pinned_whole(monkeypatch):
    frames = Frames.from_hop(torch.rand(1, 4, 24), hop=1).with_notes(torch.rand(1, 4, 2, 84))
    batch = training.Batch(["a"], [timed()], SOUND, torch.tensor([9]), frames)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor.to("meta"))
    for own in (batch.to("meta"), batch.pin_memory()):
        tensors = own.waveforms, own.lengths, own.frames.edges, own.frames.notes
        assert all(tensor.is_meta for tensor in tensors) and own.truths is batch.truths


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_one_lightning_step(labelled, tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = torchchord.recognizer(sample_rate=RATE)

        def training_step(self, batch):
            out = self.model(batch.waveforms, batch.lengths)
            targets = training.frame_targets(out, batch.truths, vocabulary_labels())
            self.log("loss", loss := training.frame_loss(out.scores, targets))
            return loss

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    dataset, module = training.ChordDataset(labelled, sample_rate=RATE, seconds=4), Module()
    before = module.model.scorer.mixers.detach().clone()
    trainer = lightning.Trainer(max_steps=1, devices=1, logger=False, default_root_dir=tmp_path)
    trainer.fit(module, torch.utils.data.DataLoader(dataset, 2, collate_fn=training.collate))
    assert trainer.global_step == 1 and not torch.equal(module.model.scorer.mixers.cpu(), before)


def test_the_chord_loss_of_each_song_is_its_loss_alone():
    loss, sound = training.ChordLoss(22050).eval(), torch.from_numpy(play())
    songs, lengths = [timed(), timed(["F#:maj"] * 2)], [len(sound), len(sound) // 2]
    each = loss(sound.expand(2, -1), songs, lengths, reduction="none")
    alone = [loss(sound[None, :size], [song]) for song, size in zip(songs, lengths, strict=True)]
    torch.testing.assert_close(each, torch.stack(alone), atol=1e-3, rtol=1e-3)
    with pytest.raises(torchchord.UsageError, match="reduction"):
        loss(sound[None], songs[:1], reduction="sum")
