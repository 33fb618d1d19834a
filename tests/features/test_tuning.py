import json

import numpy as np
import pytest
import torch
from support import TUNE, cli, heard, play, write_wav

import torchchord
from torchchord import UsageError
from torchchord.features import NoteChroma
from torchchord.io import read_labels
from torchchord.model.methods import METHODS

RATE = 22050


@pytest.mark.parametrize("name", METHODS)
def test_every_method_finds_the_pitch_of_a_or_takes_it_as_given(name):
    found = torchchord.transcribe(play(cents=-30), RATE, method=name)
    assert found.tuning == pytest.approx(440 * 2 ** (-30 / 1200), abs=1.5)
    baroque = torchchord.transcribe(play(cents=-101), RATE, method=name, tuning=415)
    assert (heard(baroque), baroque.tuning) == (TUNE, 415)


@pytest.mark.parametrize("cents", [(-35, 25), (40, -40), (47, 53)])
def test_the_default_follows_the_tuning_through_a_file(cents):
    audio = np.concatenate([play(TUNE * 3, cents=part) for part in cents])
    labels = heard(torchchord.transcribe(audio, RATE), 24)
    # Around a quarter tone either neighbour is right, as long as it stays the same.
    sharp = ["C#:maj", "Bb:min", "F#:maj", "Ab:maj"]
    assert labels == TUNE * 6 or (min(cents) > 45 and labels == sharp * 6)


def test_the_tuning_is_in_the_json_and_is_read_back(tmp_path):
    song = write_wav(tmp_path / "song.wav", play(cents=-101))
    assert (
        cli("transcribe", song, "--tuning", 415, "--output-file", tmp_path / "a.json").exit_code
        == 0
    )
    assert json.loads((tmp_path / "a.json").read_text())["tuning"] == 415
    stored = read_labels(tmp_path / "a.json")
    assert (heard(stored), stored.tuning) == (TUNE, 415)
    assert torchchord.transcribe(np.zeros(RATE), RATE).tuning is None


@pytest.mark.parametrize("tuning", [0, 880, float("nan"), "415", True])
def test_a_wrong_tuning_is_refused(tuning, tmp_path):
    with pytest.raises(UsageError, match="pitch of A, from 370 to 523 Hz"):
        torchchord.recognizer(tuning=tuning)


def test_chroma_cannot_be_tuned(tmp_path):
    run = cli("transcribe", write_wav(tmp_path / "a.wav"), "--from", "nnls", "--tuning", 415)
    assert run.exit_code == 2 and "tuned already" in run.output


def test_notes_keep_their_octave_and_go_with_their_values():
    time = torch.arange(RATE) / RATE
    tone = sum(0.5**k * (2 * torch.pi * 110 * k * time).sin() for k in (1, 2, 3))
    frames = NoteChroma(RATE)(tone[None])
    assert frames.notes[0, 5].argmax(1).tolist() == [24, 24]
    assert frames.with_values(frames.values.roll(1, 2)).notes is None
    both = torchchord.Frames.batch([frames, frames.to("cpu")])
    assert torch.equal(both.notes[1], frames.notes[0]) and both.tuning.shape == (2,)
