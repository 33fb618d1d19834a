"""What users store must open in every later release. Never regenerate the files in tests/data."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TUNE, heard, play

import torchchord
from torchchord import InputError, UsageError
from torchchord.io import read_dictionary, read_features, read_labels

DATA = Path(__file__).parent.parent / "data"


def test_weights_of_format_version_1():
    model = torchchord.recognizer(weights=DATA / "pcr-gamma-v1.npz", sample_rate=22050)
    assert model.scorer.noise_parameter.item() == pytest.approx(6)
    assert len(model.labels) == 37 and model.temporal[1].seconds == 1.0
    for name in ("pcr-gamma", "dncof"):
        song = torchchord.transcribe(play(), 22050, weights=DATA / f"{name}-v1.npz")
        assert heard(song) == TUNE


def assert_scores_of_format_version_1(model):
    expected = np.load(DATA / "neural-v1-scores.npz")
    waveform = torch.from_numpy(np.r_[play(cents=20), play(cents=-10) / 30])[None]
    with torch.no_grad():
        out, network = model(waveform), model.scorer(model.features(waveform).values)
    np.testing.assert_allclose(network[0], expected["network"], atol=0.02)
    np.testing.assert_allclose(out.scores[0], expected["scores"], atol=0.02, rtol=0.01)
    assert out.path[0].tolist() == expected["path"].tolist()


def test_a_network_of_format_version_1_gives_the_scores_it_gave(tmp_path):
    model = torchchord.recognizer(weights=DATA / "neural-v1.npz", sample_rate=22050)
    assert_scores_of_format_version_1(model)
    torchchord.save_weights(model, tmp_path / "again.npz")
    again = torchchord.recognizer(weights=tmp_path / "again.npz", sample_rate=22050)
    assert_scores_of_format_version_1(again)
    fresh = torchchord.recognizer(sample_rate=22050, vocabulary="sevenths", trainable="fold")
    todays = fresh.state_dict()
    with pytest.warns(UserWarning, match="make the optimiser after loading"):
        torch.nn.Sequential(fresh).load_state_dict(torch.nn.Sequential(model).state_dict())
    assert_scores_of_format_version_1(fresh)
    fresh.requires_grad_(False).load_state_dict(todays)
    assert isinstance(fresh.features, torchchord.features.NoteChroma)
    assert not any(parameter.requires_grad for parameter in fresh.parameters())


def test_features_transcriptions_and_dictionaries_of_format_version_1():
    model = torchchord.recognizer("pcr-gamma")
    assert (
        heard(model.transcriptions(model.decode(read_features(DATA / "chroma-v1.npz")))[0]) == TUNE
    )
    for suffix in ("lab", "csv", "json", "jams"):
        assert heard(read_labels(DATA / f"tune-v1.{suffix}")) == TUNE
    assert len(read_dictionary(DATA / "dictionary-v1.txt")) == 26


def test_features_of_format_version_2():
    frames, model = read_features(DATA / "features-v2.npz"), torchchord.recognizer()
    assert frames.notes.shape == (1, 22, 2, 84) and frames.tuning == pytest.approx(445, abs=1)
    assert heard(model.transcriptions(model.decode(frames))[0], 2, 1) == TUNE[:2]
    beats = read_features(DATA / "cqt-beats-v2.npz")
    assert (beats.unit, beats.bins_per_octave, beats.values.shape) == ("beats", 12, (1, 4, 84))
    assert beats.is_beat.tolist() == [[0, 1, 1, 1]] and beats.is_downbeat.tolist() == [[0, 1, 0, 1]]


def test_weights_round_trip_and_refuse_what_they_do_not_fit(tmp_path):
    model, path = torchchord.recognizer("template", scorer="gaussian"), tmp_path / "w.npz"
    model.scorer.means += 0.1
    torchchord.save_weights(model, path)
    assert torch.equal(torchchord.recognizer(weights=path).scorer.means, model.scorer.means)
    with pytest.raises(UsageError, match="for template, not for hmm"):
        torchchord.recognizer("hmm", weights=path)
    with pytest.raises(UsageError, match="another vocabulary"):
        torchchord.recognizer(weights=path, vocabulary=["min", "maj"])
    with pytest.raises(InputError, match="does not fit"):
        torchchord.recognizer(weights=path, scorer="dot")
    model.scorer = torch.nn.Linear(24, 24)
    with pytest.raises(UsageError, match="replaced steps"):
        torchchord.save_weights(model, path)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_and_future_files_are_refused_and_no_pickle_runs(tmp_path):
    path, trap = tmp_path / "w.npz", Touch(tmp_path / "ran")
    np.savez(path, format_version=2, kind="weights")
    with pytest.raises(InputError, match="version 2 is newer"):
        torchchord.recognizer(weights=path)
    np.savez(path, format_version=1, kind="weights", recipe=np.array([trap]))
    for data in (
        path.read_bytes(),
        pickle.dumps(trap),
        (DATA / "dncof-v1.npz").read_bytes()[:900],
        b"",
    ):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"w.npz: not a torchchord weights file"):
            torchchord.recognizer(weights=path)
    assert not trap.path.exists()
