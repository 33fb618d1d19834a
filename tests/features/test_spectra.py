import numpy as np
import pytest
import torch
from support import distance, play
from torch import nn

from torchchord import UsageError
from torchchord.cli.synthesis.band import demo_piece
from torchchord.features import CQT, NoteChroma, Notes, Values


def by_definition(samples, rate, hertz, quality, centres):
    """Each bin's own window on the samples as they are, with no decimation."""
    out = np.zeros((len(centres), len(hertz)))
    for k, frequency in enumerate(hertz):
        length = quality * rate / frequency
        time = np.arange(-int(length / 2), int(length / 2) + 1)
        window = np.cos(np.pi * time / length) ** 2
        kernel = window / window.sum() * np.exp(-2j * np.pi * frequency * time / rate)
        padded = np.pad(samples, len(time))
        out[:, k] = [length**0.5 * abs(padded[len(time) + c + time] @ kernel) for c in centres]
    return torch.from_numpy(out)


@pytest.mark.parametrize(
    ("rate", "lowest", "octaves", "per_octave", "step", "tuning"),
    [
        (22050, 24, 7, 12, 512, 440),
        (44100, 33, 5, 24, 441, 440),
        (16000, 40.5, 6, 7, 331, 415),  # a prime hop, and bins up to 0.4 of the rate
        (8000, 60, 1, 36, 8, 440),
    ],
)
def test_the_cqt_is_its_definition(rate, lowest, octaves, per_octave, step, tuning):
    sizes = {"lowest_note": lowest, "octaves": octaves, "bins_per_octave": per_octave}
    model, samples = CQT(rate, **sizes, hop=step / rate, tuning=tuning), torch.randn(rate + 5)
    hertz = tuning * 2 ** ((lowest - 69) / 12 + np.arange(octaves * per_octave) / per_octave)
    np.testing.assert_allclose(model.frequencies, hertz, rtol=1e-6)
    frames, quality = model(samples), 1 / np.tanh(np.log(2) / per_octave)
    centres = np.arange(0, len(samples), step)
    expected = by_definition(samples.numpy(), rate, hertz, quality, centres[::5])
    assert distance(frames.values[0, ::5], expected) < 3e-3
    edges = np.r_[0, centres[1:] - step / 2, len(samples)] / rate
    np.testing.assert_allclose(frames.edges[0], edges, atol=1e-6)


@pytest.mark.parametrize("rate", [22050, 44100])
def test_the_cqt_is_within_two_percent_of_librosas(rate):
    pytest.importorskip("numba")
    import librosa

    music = demo_piece(rate)[0][rate : 5 * rate + 1]
    theirs = np.abs(librosa.cqt(music, sr=rate, hop_length=512 * rate // 22050)).T
    assert distance(CQT(rate)(torch.from_numpy(music)).values[0], torch.from_numpy(theirs)) < 0.02


@pytest.mark.parametrize(
    "build", [lambda: CQT(22050), lambda: CQT(22050, octaves=4, hop=0.0101), lambda: Notes(22050)]
)
def test_a_song_is_the_same_alone_among_garbage_and_in_pieces(build, monkeypatch):
    model, music, lengths = build(), torch.from_numpy(play()).repeat(3), [500_001, 30_000, 1, 0]
    batch = torch.full((4, len(music)), torch.nan)
    for row, length in enumerate(lengths):
        batch[row, :length] = music[:length]
    alone = [model(music[:length]) for length in lengths]
    monkeypatch.setattr(model, "_CACHED_FRAMES", 1)
    together = model(batch, lengths)
    assert together.values.isfinite().all()
    for row, own in enumerate(alone):
        count = int(own.lengths)
        assert together.lengths[row] == count
        found = together.values[row, :count]
        torch.testing.assert_close(found, own.values[0, :count], atol=3e-3, rtol=3e-3)
        torch.testing.assert_close(together.edges[row, : count + 1], own.edges[0, : count + 1])


def test_notes_are_those_that_sound_and_those_that_chroma_is_folded_from():
    music = torch.from_numpy(play(["C:maj"]))
    notes = Notes(22050)(music).values
    assert set((notes[0].sum(0).topk(4).indices + 21).tolist()) == {48, 55, 60, 64}
    torch.testing.assert_close(notes, NoteChroma(22050)(music).notes[:, :, 0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [CQT, Notes])
def test_a_front_end_learns_before_a_plain_layer(kind):
    assert not kind(16000).state_dict()
    model = nn.Sequential(kind(16000, trainable=True), Values(), nn.Linear(84, 2))
    model[2].requires_grad_(False)
    optimiser, losses = torch.optim.Adam(model[0].parameters(), 1e-3), []
    music = torch.from_numpy(np.stack([play([c], 1, 16000) for c in ("C:maj", "N")]))
    for _ in range(4):
        losses.append(model(music)[..., 0].mean())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[3] < losses[2] < losses[1] < losses[0]


def test_the_cqts_gradient():
    model = CQT(8000, lowest_note=60, octaves=3, hop=75 / 8000).double()
    waveforms = torch.randn(2, 900, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: model(x, [900, 400]).values, waveforms, fast_mode=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"octaves": 9}, "too high for a sample rate of 22050"),
        ({"hop": 512}, "hop must be a number from 0.001 to 1"),
        ({"bins_per_octave": 12.5}, "whole number"),
        ({"lowest_note": "C1"}, "lowest_note must be a number"),
        ({"trainable": ["fold"]}, "any of kernels"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        CQT(22050, **options)
