from dataclasses import replace

import numpy as np
import pytest
import torch
from support import DEVICES, TUNE, play, timed

import torchchord
from torchchord.training import key_and_beat_tensors

RATE = 22050


def marked(row):
    return row.nonzero()[:, 0].tolist()


def test_a_frame_gets_the_key_at_its_centre_and_the_beats_within_it():
    keys = (0, 3.1, "C major"), (3.1, 8, "F# minor")
    song = replace(timed(), keys=keys, beats=np.array([0, 0.9, 1, 7.9]), bars=np.array([0.9]))
    silent = replace(timed(["N"]), beats=np.zeros(0), bars=np.zeros(0))
    key, beats, downbeats, mask = key_and_beat_tensors([song, silent], 1, 9)
    assert key.tolist() == [[0] * 3 + [18] * 5 + [24], [24] * 9]
    assert (marked(beats[0]), marked(downbeats[0]), marked(beats[1])) == ([0, 1, 7], [0], [])
    assert mask.sum(1).tolist() == [8, 2]


def test_labels_get_their_key_and_no_beats():
    found = key_and_beat_tensors(timed(["A:min", "D:min", "E:maj", "A:min"]), 2)
    assert found.key.tolist() == [[21] * 16] and found.beats is found.downbeats is None


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("frame_rate", [3.1, 75])
def test_a_models_result_gives_what_its_transcriptions_give(frame_rate, device):
    model = torchchord.recognizer(sample_rate=RATE, beats="auto").to(device)
    sound = torch.from_numpy(play(TUNE * 2, cents=200)).to(device)
    out = model(torch.stack([sound, sound, 0 * sound]), [16 * RATE, 9 * RATE, RATE])
    found = key_and_beat_tensors(out, frame_rate)
    assert found.key[:, 0].tolist() == [2, 2, 24] and found.downbeats.sum(1).tolist() == [8, 5, 0]
    expected = key_and_beat_tensors(model.transcriptions(out), frame_rate)
    torch.testing.assert_close(found, expected, check_device=False)
    with pytest.raises(torchchord.UsageError, match="scores=False"):
        key_and_beat_tensors(model(sound, scores=False), frame_rate)
