"""Our modules inside Hugging Face and Lightning models, and the pitch axis of frames."""

import dataclasses

import pytest
import torch
from support import TUNE, cli, play, timed, write_wav
from torch import nn

import torchchord
from torchchord import Boundaries, Frames, UsageError, features, training
from torchchord.chords import vocabulary_labels
from torchchord.io import read_features

RATE = 11025
SOUND = torch.from_numpy(play(seconds=1, rate=RATE))[None]
LABELS = vocabulary_labels()


def head_on_a_cqt():
    return nn.Sequential(features.CQT(RATE, octaves=6), features.Values(), nn.Linear(72, 25))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 0), (torch.bfloat16, 0.05)])
@torch.no_grad()
def test_a_transformers_model_is_saved_and_loaded(dtype, tolerance, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    import transformers

    class Config(transformers.PretrainedConfig):
        model_type = "chords"

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.head, self.loss = head_on_a_cqt(), training.ChordLoss(RATE)
            self.methods = nn.ModuleList(
                [
                    torchchord.recognizer(sample_rate=RATE),
                    torchchord.recognizer("dncof", sample_rate=RATE),
                    torchchord.recognizer("pcr-gamma", sample_rate=RATE, front_end="reference"),
                    torchchord.recognizer("ogf2", sample_rate=RATE, trainable=True),
                ]
            )
            self.post_init()

        def forward(self, sound):
            scores = [method(sound).scores for method in self.methods]
            return self.head(sound), self.loss(sound, [timed(TUNE[::-1], 1)]), *scores

    model = Model(Config()).eval()
    for parameter in model.parameters():
        parameter.mul_(1.05)
    model.save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path, dtype=dtype)
    for found, expected in zip(loaded(SOUND), model(SOUND), strict=True):
        assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("precision", "dtype"), [("bf16-true", torch.bfloat16), ("64-true", torch.float64)]
)
def test_lightning_trains_at_other_precisions(precision, dtype, labelled, tmp_path):
    import lightning

    chroma = Frames.from_hop(torch.rand(2, 3000, 24), hop=0.1)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.head, self.loss = head_on_a_cqt(), training.ChordLoss(RATE)
            self.default = torchchord.recognizer(sample_rate=RATE)
            self.own = torchchord.Recognizer(features.NNLSChroma(RATE), nn.Linear(24, 25))

        def training_step(self, batch):
            assert batch.waveforms.dtype == dtype
            assert torch.equal(batch.frames.edges, chroma.edges)
            outs = self.default(batch.waveforms, batch.lengths), self.own.decode(batch.frames)
            loss = self.head(batch.waveforms).mean() + self.loss(batch.waveforms, batch.truths)
            for out in outs:
                targets = training.frame_targets(out, batch.truths, LABELS)
                loss = loss + training.frame_loss(out.scores, targets)
            return loss

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    def collate(examples):
        return dataclasses.replace(training.collate(examples), frames=chroma)

    dataset, module = training.ChordDataset(labelled, sample_rate=RATE, seconds=4), Module()
    learning = module.head[2].weight, module.default.scorer.mixers, module.own.scorer.weight
    before = [weight.detach().clone() for weight in learning]
    trainer = lightning.Trainer(
        max_steps=1, accelerator="cpu", precision=precision, logger=False, default_root_dir=tmp_path
    )
    trainer.fit(module, torch.utils.data.DataLoader(dataset, 2, collate_fn=collate))
    for weight, old in zip(learning, before, strict=True):
        assert weight.dtype == dtype and 0.05 < (weight.detach() - old).abs().max() < 0.15


def tones(*notes):
    hertz = 440 * 2 ** ((torch.tensor(notes)[:, None] - 69) / 12)
    return torch.sin(2 * torch.pi * hertz * torch.arange(RATE) / RATE)


def transposed(frames, semitones):
    targets = torch.zeros(frames.values.shape[:2], dtype=torch.long)
    return training.transpose(frames, targets, semitones, LABELS)


@pytest.mark.parametrize(
    "build",
    [
        lambda: features.CQT(RATE, lowest_note=48, octaves=2),
        lambda: features.CQT(RATE, lowest_note=36, octaves=4, bins_per_octave=36),
        lambda: features.Notes(RATE),
    ],
    ids=["24 bins", "36 bins an octave", "notes"],
)
def test_transposed_frames_peak_where_transposed_audio_does(build):
    front_end, steps = build(), torch.tensor([2, -5, 13])
    frames = Frames.batch([front_end(tone) for tone in tones(58, 61, 55)]).to("cpu")
    expected = front_end(tones(60, 56, 68)).values.sum(1).argmax(1)
    pooled = features.pool(frames, Boundaries.from_times([[0.5]] * 3))
    for given in (frames, pooled, frames.with_values(frames.values.log1p())):
        moved, targets = transposed(given, steps)
        assert torch.equal(moved.values.sum(1).argmax(1), expected)
        assert not moved.values[0, :, :2].any() and not moved.values[1, :, -5:].any()
        assert targets[:, 0].tolist() == [2, 7, 1]
    if frames.notes is not None:
        moved, _ = transposed(frames, steps)
        assert torch.equal(moved.notes[:, :, 0], moved.values)


@pytest.mark.slow
def test_a_saved_export_returns_frames(tmp_path):
    front_end = features.CQT(RATE, octaves=2, bins_per_octave=24)
    beats = features.pool(front_end(SOUND), Boundaries.from_times([[1, 2]], unit="beats"))
    for module, given in ((front_end, SOUND), (torchchord.temporal.LowPass(1.5), beats)):
        program = torch.export.export(module, (given,))
        program.example_inputs = None  # torch would log that it has to unpickle Frames
        torch.export.save(program, tmp_path / "program.pt2")
        found, expected = torch.export.load(tmp_path / "program.pt2").module()(given), module(given)
        assert (found.bins_per_octave, found.hop, found.unit) == (24, expected.hop, expected.unit)
        torch.testing.assert_close(found.values, expected.values)


def test_frames_without_a_known_pitch_axis_are_not_transposed():
    frames = features.CQT(RATE, octaves=6)(SOUND)
    for unknown in (
        Frames.from_hop(frames.values, hop=1),
        frames.with_values(frames.values[..., :48]),
    ):
        with pytest.raises(UsageError, match="pitch axis is not known"):
            transposed(unknown, 1)
    with pytest.raises(UsageError, match="no whole number of bins"):
        transposed(features.CQT(RATE, octaves=2, bins_per_octave=18)(SOUND), 1)
    with pytest.raises(UsageError, match="same bins per octave"):
        Frames.batch([frames, dataclasses.replace(frames, bins_per_octave=24)])


@pytest.mark.parametrize(
    ("flags", "bins"),
    [
        ("--kind cqt --set octaves=1 --set bins_per_octave=24", 24),
        ("--kind notes", 12),
        ("--kind chroma", None),
    ],
)
def test_stored_features_keep_their_pitch_axis(flags, bins, tmp_path):
    write_wav(tmp_path / "song.wav", play(seconds=0.5))
    cli("features", tmp_path / "song.wav", "-o", tmp_path, *flags.split())
    assert read_features(tmp_path / "song.npz").bins_per_octave == bins


@pytest.mark.parametrize(("rate", "stride"), [(24000, 320), (32000, 640), (44100, 512)])
def test_chord_tensors_have_as_many_frames_as_a_codec(rate, stride):
    path = torch.zeros(1, 1, dtype=torch.long)
    for count in range(15_000, 150_000, 9_973):
        for spare, expected in ((0, count), (stride // 10, count + 1)):
            edges = torch.tensor([[0, count * stride + spare]]).float() / rate
            out = torchchord.Recognition(None, path, torch.tensor([1]), edges)
            for chords in (out, timed(["C:maj"], float(edges[0, 1]))):
                found = training.chord_tensors(chords, rate / stride, labels=LABELS)
                assert found.mask.shape == (1, expected) and found.mask[0, :count].all()
