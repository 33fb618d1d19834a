"""The figures that a corpus is filtered by."""

import shutil
import subprocess

import numpy as np
import pytest
import torch
from support import TUNE, cli, play, write_wav
from torch import nn

import torchchord
from torchchord import Frames, Recognizer, UsageError, evaluation
from torchchord.model import recognition
from torchchord.model.confidence import beat_confidence

RATE = 22050


def test_confidence_sums_a_triads_labels_over_the_time_with_chords():
    model = Recognizer(nn.Identity(), nn.Identity(), vocabulary="sevenths", silence=None)
    frames = [{"C:7": 0.5, "C:maj": 0.3, "A:min": 0.2}] * 3 + [{"N": 1.0}] * 4
    frames += [{"A:min": 0.6, "A:maj": 0.4}]
    values = torch.tensor([[own.get(label, 1e-9) for label in model.labels] for own in frames])
    [song] = model.transcriptions(model.decode(Frames.from_hop(values.log()[None], hop=1.0)))
    assert song.chord_share == 0.5 and song.confidences == pytest.approx([0.5, 1, 0.6])
    assert song.confidence == pytest.approx((3 * 0.8 + 0.6) / 4)


def test_beats_that_are_missed_or_unheard_lower_the_confidence():
    heard = np.arange(400) % 20 == 0
    logits = np.where(heard, 30.0, -30.0)
    every_other, twice_as_many = np.arange(400) % 40 == 0, np.arange(400) % 10 == 0
    assert beat_confidence(logits, heard) == 1
    for found in (every_other, twice_as_many):
        assert beat_confidence(logits, found) == pytest.approx(2 / 3, abs=1e-3)


def figures(song):
    return np.array([song.chord_share, song.confidence, song.key_confidence, song.beat_confidence])


def test_noise_and_silence_rank_last():
    assert (figures(torchchord.transcribe(play(TUNE * 2), RATE, beats="auto")) > 0.7).all()
    for samples in (np.zeros(8 * RATE), np.random.default_rng(0).normal(0, 0.1, 8 * RATE)):
        assert not figures(torchchord.transcribe(samples, RATE, beats="auto")).any()


def test_speech_ranks_last(tmp_path):
    text = "The committee will meet again on Thursday to discuss the budget for the coming year"
    command = ["ffmpeg", "-f", "lavfi", "-i", f"flite=text={text}", path := tmp_path / "a.wav"]
    if not shutil.which("ffmpeg") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs ffmpeg with flite")
    song = torchchord.transcribe(path)
    assert song.chord_share < 0.2 and song.confidence < 0.5


@pytest.mark.parametrize("beats", [None, "auto"])
def test_a_quarter_tone_halves_the_confidence_unless_the_tuning_is_given(beats):
    sharp = play(TUNE * 2, cents=49.5)
    in_tune = torchchord.transcribe(play(TUNE * 2, cents=20), RATE, beats=beats)
    found = torchchord.transcribe(sharp, RATE, beats=beats)
    given = torchchord.transcribe(sharp, RATE, beats=beats, tuning=452.8)
    model = torchchord.recognizer(sample_rate=RATE, beats=beats)
    [on_tensors] = model.transcriptions(model(torch.from_numpy(sharp)))
    for name in ("confidence", "key_confidence"):
        assert getattr(given, name) == pytest.approx(getattr(in_tune, name), abs=0.1)
        assert getattr(found, name) / getattr(given, name) == pytest.approx(0.5, abs=0.12)
        assert getattr(on_tensors, name) == pytest.approx(getattr(found, name), abs=0.01)


def test_what_the_user_gives_has_no_confidence():
    song = torchchord.transcribe(play(), RATE, key="Am", beats=np.arange(16) / 2)
    assert song.confidence > 0.8 and song.key_confidence is song.beat_confidence is None


def test_a_lab_file_computes_none_of_them(tmp_path, monkeypatch):
    for name in ("triad_confidence", "beat_confidence"):
        monkeypatch.setattr(recognition, name, None)
    for flags in ([], ["--beats", "auto"]):
        result = cli("transcribe", write_wav(tmp_path / "a.wav"), "--vocabulary", "full", *flags)
        assert result.exit_code == 0 and "A:min" in result.stdout


@pytest.mark.parametrize(
    "call",
    [
        lambda: evaluation.score_song([[0, 1, "C"]], [[0, 1, "C"]]),
        lambda: evaluation.summarise([0.5]),
        lambda: evaluation.compare([[0.5], [0.6]]),
        lambda: torchchord.transcribe(play(), RATE, weights=nn.Identity()),
        lambda: torchchord.recognizer(nn.Identity()),
        lambda: torchchord.recognizer(vocabulary=25),
        lambda: torchchord.io.write_labels(["C"], "a.lab"),
        lambda: torchchord.io.read_labels(None),
        lambda: next(torchchord.io.read_table(["a.parquet"])),
    ],
)
def test_a_wrong_kind_of_argument_is_a_usage_error(call):
    with pytest.raises(UsageError, match="must be"):
        call()
