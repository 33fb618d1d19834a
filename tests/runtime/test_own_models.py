"""``model=`` of ``transcribe``, ``transcribe_many`` and ``align``."""

import copy

import numpy as np
import pytest
import torch
from support import TUNE, cli, encode, heard, play, timed, write_wav
from torch import nn

import torchchord
from torchchord import Recognizer, UsageError, features, scoring, temporal
from torchchord.chords import chord_templates, vocabulary_labels
from torchchord.io import read_labels, write_labels


def on_a_spectrum(front_end, lowest_note):
    """A linear scorer that folds the bins and matches binary templates."""
    templates = torch.as_tensor(chord_templates(vocabulary_labels())).float()[:24]
    scorer = nn.Linear(84, 24, bias=False)
    scorer.weight.data = 20 * templates[:, (torch.arange(84) + lowest_note) % 12]
    return Recognizer(front_end, nn.Sequential(nn.Dropout(0.9), scorer), [temporal.HMM(duration=2)])


MODELS = {
    "cqt": lambda: on_a_spectrum(features.CQT(22050, trainable=True), 24),
    "notes": lambda: on_a_spectrum(features.Notes(22050), 21),
    "chroma": lambda: Recognizer(features.CQTChroma(16000), scoring.TemplateLikelihood()),
    "default": lambda: torchchord.recognizer(),
}
every_model = pytest.mark.parametrize("name", MODELS)


@every_model
@pytest.mark.parametrize("rate", [22050, 48000])
def test_a_model_gives_what_its_own_call_gives_and_stays_as_it_was(name, rate):
    model, sound = MODELS[name]().double(), play(rate=rate)
    before, flags = copy.deepcopy(model.state_dict()), [p.requires_grad for p in model.parameters()]
    song = torchchord.transcribe(sound, rate, model=model)
    assert all(part.training for part in model.modules())
    assert flags == [p.requires_grad for p in model.parameters()]
    torch.testing.assert_close(model.state_dict(), before)
    [own] = model.transcriptions(model.eval()(torch.from_numpy(sound).double(), sample_rate=rate))
    assert song.labels == own.labels and heard(song) == TUNE
    np.testing.assert_allclose(song.intervals, own.intervals, atol=0.01)
    np.testing.assert_allclose(song.confidences, own.confidences, atol=0.01)


@every_model
def test_a_model_is_put_on_beats_and_aligns_a_chart(name):
    model, sound = MODELS[name](), play(TUNE * 2)
    song = torchchord.transcribe(sound, 22050, model=model, beats="auto")
    assert heard(song, 8) == TUNE * 2 and song.tempo == pytest.approx(120, abs=1)
    assert np.isin(song.intervals[1:8, 0], song.beats).all()
    given = torchchord.transcribe(sound, 22050, model=model, beats=np.arange(32) / 2, metre=4)
    assert given.labels == TUNE * 2 and len(given.bars) == 8
    aligned = torchchord.align(sound, TUNE * 2, 22050, model=model)
    np.testing.assert_allclose(aligned.intervals[:, 0], np.arange(0, 16, 2), atol=0.15)


def test_a_chart_is_aligned_to_merged_labels():
    rich = vocabulary_labels("sevenths")
    steps = [temporal.MergeChords(rich, vocabulary_labels())]
    model = Recognizer(features.NNLSChroma(22050), scoring.TrebleBassTemplates(rich), steps)
    aligned = torchchord.align(play(), TUNE, 22050, model=model)
    np.testing.assert_allclose(aligned.intervals[:, 0], [0, 2, 4, 6], atol=0.15)


def test_each_call_takes_the_weights_of_its_moment(tmp_path):
    model = MODELS["cqt"]()
    paths = [write_wav(tmp_path / "a.wav"), encode(tmp_path / "b.mp3", "mp3", "mp3")]
    songs = torchchord.transcribe_many(paths, model=model, jobs=2)
    assert heard(torchchord.transcribe(paths[0], model=model)) == TUNE
    model.scorer[1].weight.data = model.scorer[1].weight.data.roll(-2, 1)
    assert heard(torchchord.transcribe(paths[0], model=model))[:2] == ["D:maj", "B:min"]
    assert [heard(song) for song in songs] == [TUNE, TUNE]


@pytest.mark.parametrize(
    "other", [{"method": "hmm"}, {"weights": "w.npz"}, {"duration": 3}, {"inversions": True}]
)
def test_a_model_takes_no_arguments_that_build_one(other):
    model = MODELS["chroma"]()
    with pytest.raises(UsageError, match="none of these with model="):
        torchchord.transcribe(play(), 22050, model=model, **other)
    with pytest.raises(UsageError, match="none of these with model="):
        torchchord.transcribe_many([], model=model, **other)
    with pytest.raises(UsageError, match="none of these with model="):
        torchchord.align(play(), TUNE, 22050, model=model, tuning=432)


def test_what_the_runtime_cannot_run_is_refused():
    class Louder(features.CQT):
        def forward(self, waveforms, lengths=None):
            return super().forward(2 * waveforms, lengths)

    foreign = (Recognizer(step, nn.Identity()) for step in (nn.Identity(), Louder(22050)))
    for model in ("hmm", nn.Linear(24, 25), *foreign):
        with pytest.raises(UsageError, match="model must be"):
            torchchord.transcribe(play(), 22050, model=model)


@pytest.mark.parametrize("size", [{"channels": 8}, {"channels": 48, "dilations": (2, 1, 3, 1, 1)}])
def test_a_network_of_any_size_is_stored_and_runs_over_a_corpus(size, tmp_path):
    model, path = torchchord.recognizer(sample_rate=22050), tmp_path / "mine.npz"
    model.scorer = scoring.NoteNetwork(**size)
    torchchord.save_weights(model, path)
    opened, sound = torchchord.recognizer(sample_rate=22050, weights=path), torch.from_numpy(play())
    assert torch.equal(opened(sound).scores, model(sound).scores)
    cli(
        "transcribe",
        write_wav(tmp_path / "a.wav", subtype="FLOAT"),
        "--weights",
        path,
        "-o",
        tmp_path,
    )
    assert read_labels(tmp_path / "a.lab").labels == model.transcriptions(model(sound))[0].labels


def test_a_wider_network_starts_as_the_shipped_one_and_its_added_channels_learn():
    wide, sound = torchchord.recognizer(sample_rate=22050, channels=40), torch.from_numpy(play())
    shipped = torchchord.recognizer(sample_rate=22050)
    torch.testing.assert_close(wide(sound).scores, shipped(sound).scores, atol=1e-3, rtol=0)
    optimiser = torch.optim.SGD(wide.requires_grad_().parameters(), 1e-3)
    for _ in range(2):
        wide(sound).scores[..., 0].mean().backward()
        optimiser.step()
    assert wide.scorer.entry.weight.grad[:, :, 32:].any()


@pytest.mark.parametrize(
    "option, shape", [("channels=8", (5, 8, 8)), ("dilations=1,2", (2, 32, 32))]
)
def test_a_network_without_weights_can_be_trained_and_nothing_else(option, shape, tmp_path):
    song, weights = write_wav(tmp_path / "songs" / "a.wav"), tmp_path / "mine.npz"
    write_labels(timed(), song.with_suffix(".lab"))
    with pytest.raises(UsageError, match="train it first"):
        torchchord.transcribe(song, **dict([option.split("=")]))
    assert cli("train", song.parent, "--set", option, "--epochs", 2, "-o", weights).exit_code == 0
    assert torchchord.recognizer(weights=weights).scorer.mixers.shape == shape
    assert torchchord.transcribe(song, weights=weights).duration == pytest.approx(8)
