"""Computing features once, and decoding and training from the files."""

import dataclasses
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import TUNE, cli, distance, encode, heard, play, random_frames, write_tar, write_wav

import torchchord
from torchchord import Frames, InputError, UsageError, features, training
from torchchord.io import read_audio, read_features, write_features
from torchchord.io.stored.archive import archive_bytes

EXAMPLE = Path(__file__).parents[2] / "examples" / "recurrent_network.py"


@pytest.fixture(scope="module")
def cache(labelled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    assert cli("features", labelled, "-o", folder, "--jobs", 1).exit_code == 0
    return folder


def stored(path, *flags):
    assert cli("features", path, "-o", path.with_suffix(".npz"), *flags).exit_code == 0
    return read_features(path.with_suffix(".npz"))


@pytest.mark.parametrize("method", ["neural", "hmm", "pcr-gamma"])
def test_stored_features_decode_as_their_audio_does(method, tmp_path):
    path, model = write_wav(tmp_path / "a.wav", play(cents=20)), torchchord.recognizer(method)
    [song] = model.transcriptions(model.decode(stored(path, "--method", method)))
    expected = torchchord.transcribe(path, method=method)
    assert (song.labels, song.key, song.tuning) == (expected.labels, expected.key, expected.tuning)
    np.testing.assert_allclose(song.intervals, expected.intervals, atol=1e-3)
    np.testing.assert_allclose(song.confidences, expected.confidences, atol=1e-3)
    assert stored(path, "--method", method, "--kind", "chroma").notes is None


def test_the_hidden_layer_is_stored(tmp_path):
    path, model = write_wav(tmp_path / "a.wav"), torchchord.recognizer(sample_rate=22050)
    frames = model.features(read_audio(path)[0])
    expected = model.scorer.embed(frames.values, frames.lengths, frames.notes).detach()
    assert distance(stored(path, "--kind", "embed").values, expected) < 1e-3
    assert len(np.load(tmp_path / "a.npz")["columns"]) == expected.shape[2]
    refused = cli("features", path, "-o", tmp_path, "--kind", "embed", "--method", "hmm")
    assert refused.exit_code == 2 and "network" in refused.stderr


@pytest.mark.parametrize(
    ("flags", "reference"), [([], 22050), (["--set=sample_rate=12000"], 12000)]
)
def test_a_cqt_has_the_level_of_its_reference_rate(flags, reference, tmp_path):
    sound = torch.from_numpy(play(seconds=0.5, rate=reference))
    expected = features.CQT(reference)(sound).values.mean()
    for rate in (16000, 48000):
        path = write_wav(tmp_path / f"{rate}.wav", play(seconds=0.5, rate=rate), rate)
        assert distance(stored(path, "--kind", "cqt", *flags).values.mean(), expected) < 0.02
        assert np.load(path.with_suffix(".npz"))["sample_rate"] == reference


@pytest.mark.parametrize("kind", ["features", "chroma", "scores", "embed", "notes", "cqt"])
def test_every_kind_marks_the_tracked_beats_and_bars(kind, tmp_path):
    path = write_wav(tmp_path / "a.wav", play(["N", "N", *TUNE, *TUNE, "N", "N"]))
    song = torchchord.transcribe(path, beats="auto")
    frames = stored(path, "--kind", kind, "--beats", "auto")
    starts = frames.edges[:, :-1]
    assert frames.unit == "beats" and len(song.bars) > 2 and not frames.is_beat.all()
    np.testing.assert_allclose(starts[frames.is_beat], song.beats, atol=1e-4)
    np.testing.assert_allclose(starts[frames.is_downbeat], song.bars, atol=1e-4)


def test_given_beats_are_marked_and_free_time_has_none(labelled, tmp_path):
    path = Path(shutil.copy(labelled / "song0.wav", tmp_path))
    frames = stored(path, "--kind", "cqt", "--beats", labelled / "song0.beats")
    assert frames.is_beat.all() and frames.is_downbeat[0].tolist() == [True, *[False] * 3] * 7
    assert not stored(write_wav(path, play(["N"])), "--beats", "auto").is_beat.any()


def test_workers_track_the_beats_of_a_spectrum(labelled, tmp_path, monkeypatch):
    songs, flags = sorted(labelled.glob("*.wav"))[:2], ["--kind", "cqt", "--beats", "auto"]
    monkeypatch.setenv("TORCHCHORD_FEED", "spawn")
    assert cli("features", *songs, "-o", tmp_path, *flags, "--jobs", 1).exit_code == 0
    for path in songs:
        frames = read_features(tmp_path / f"{path.stem}.npz")
        beats = torchchord.transcribe(path, beats="auto").beats
        np.testing.assert_allclose(frames.edges[:, :-1][frames.is_beat], beats, atol=1e-4)


def test_each_song_of_a_batch_is_written_and_read_whole(tmp_path):
    frames = dataclasses.replace(
        random_frames([9, 4], 36, unit="beats"),
        tuning=torch.tensor([440.0, 432.0]),
        notes=torch.rand(2, 9, 2, 84, requires_grad=True),
        onsets=torch.rand(2, 9, 4, 5),
        bins_per_octave=36,
        is_beat=torch.rand(2, 9) < 0.5,
    )
    with pytest.raises(UsageError, match="one song, not 2"):
        write_features(frames, tmp_path / "a.npz")
    write_features(frames[1], tmp_path / "a.npz")
    found = read_features(tmp_path / "a.npz")
    for name in ("values", "notes", "onsets", "is_beat"):
        assert torch.equal(getattr(found, name), getattr(frames, name)[1:, :4])
    assert torch.equal(found.edges, frames.edges[1:, :5]) and found.is_downbeat is None
    assert (found.tuning, found.lengths, found.hop) == (432, 4, 0.1)
    assert (found.unit, found.bins_per_octave) == ("beats", 36)


def test_notes_that_do_not_match_the_times_are_refused(tmp_path):
    arrays = {"values": np.ones((3, 24)), "edges": np.arange(4.0), "notes": np.ones((2, 2, 84))}
    (tmp_path / "a.npz").write_bytes(
        archive_bytes("features", arrays | {"hop": 1, "unit": "beats"})
    )
    with pytest.raises(InputError, match=r"a\.npz: .*notes and times do not match"):
        read_features(tmp_path / "a.npz")


def test_frames_are_indexed_by_song_and_cropped():
    frames = Frames.from_hop(torch.rand(3, 10, 12), torch.tensor([10, 2, 6]), hop=0.5)
    part = frames[[2, 1], 4:-2]
    assert torch.equal(part.values, frames.values[[2, 1], 4:8]) and part.lengths.tolist() == [2, 0]
    assert part.edges.tolist() == [[2, 2.5, 3, 3, 3], [1] * 5]
    assert [song.lengths.tolist() for song in frames] == [[10], [2], [6]]
    assert frames[-1].values.shape == frames[frames.lengths > 8].values.shape == (1, 10, 12)
    with pytest.raises(UsageError, match="slice"):
        frames[0, ::2]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_crop_decodes_with_the_songs_own_times(pooled):
    model = torchchord.recognizer(sample_rate=22050)
    frames = model.features(torch.from_numpy(play(TUNE * 2)))
    if pooled:
        beats = torchchord.Boundaries.from_times([np.arange(32) / 2], unit="beats")
        frames = features.pool(frames, beats)
    [song] = model.transcriptions(model.decode(frames[:, frames.values.shape[1] // 2 :]))
    assert song.intervals[0, 0] == pytest.approx(8, abs=0.1) and heard(song, 8)[4:] == TUNE


def test_crops_and_transpositions_keep_their_labels_in_step(cache, labelled):
    dataset = training.ChordDataset(cache, labelled, seconds=5, semitones=5)
    batch, model = training.collate([dataset[0] for _ in range(12)]), torchchord.recognizer()
    assert batch.frames.notes.shape == (12, 54, 2, 84) and not batch.frames.edges[:, 0].any()
    assert len({truth.intervals[0, 1] for truth in batch.truths}) > 6
    assert len({label for truth in batch.truths for label in truth.labels}) > 12
    out = model.decode(batch.frames)
    assert (
        out.path == training.frame_targets(out, batch.truths, model.labels)
    ).float().mean() > 0.9
    whole = training.ChordDataset(cache, labelled, seconds=60)[0].frames
    assert torch.equal(whole.values, read_features(cache / "song0.npz").values)
    with pytest.raises(UsageError, match="not for audio"):
        training.ChordDataset(labelled, semitones=2)


def test_training_from_the_features_of_shards_equals_training_from_audio(labelled, tmp_path):
    songs = [(path.name, path.read_bytes()) for path in sorted(labelled.glob("*.wav"))]
    shards = write_tar(tmp_path / "a.tar", songs[:3]), write_tar(tmp_path / "b.tar", songs[3:])
    cli("features", *shards, "-o", tmp_path / "cache", "--method", "hmm", "--jobs", 1)
    for name, folder in (("stored", tmp_path / "cache"), ("heard", labelled)):
        flags = "--labels", labelled, "--method", "hmm"
        assert cli("train", folder, "-o", tmp_path / f"{name}.npz", *flags).exit_code == 0
    ours, theirs = (np.load(tmp_path / f"{name}.npz") for name in ("stored", "heard"))
    np.testing.assert_allclose(ours["scorer.means"], theirs["scorer.means"], atol=5e-3)
    shutil.copy(tmp_path / "cache/a.tar/song0.npz", tmp_path / "cache/b.tar")
    with pytest.raises(InputError, match="no label file"):  # which song0 would song0.lab be for?
        training.ChordDataset(tmp_path / "cache", labelled)


def test_train_refuses_other_features_and_spares_its_inputs(cache, labelled, tmp_path):
    flags = "--labels", labelled, "--method", "template", "--set", "scorer=gaussian"
    result = cli("train", cache, "-o", tmp_path / "w.npz", *flags)
    assert result.exit_code and "song0.npz: it holds the output of NoteChroma" in result.stderr
    assert cli("train", cache, "-o", cache / "song1.npz", "--labels", labelled).exit_code
    assert read_features(cache / "song1.npz").notes is not None


def test_train_says_when_it_keeps_the_starting_weights(cache, labelled, tmp_path):
    flags = "-o", tmp_path / "w.npz", "--labels", labelled, "--epochs", 1, "--learning-rate"
    assert "holds the starting weights" in cli("train", cache, *flags, 1).stderr
    kept = torchchord.recognizer(weights=tmp_path / "w.npz").state_dict()
    torch.testing.assert_close(kept, torchchord.recognizer().state_dict())
    assert "starting weights" not in cli("train", cache, *flags, 1e-9).stderr


def test_the_example_learns_to_hear_a_new_song(cache, labelled, tmp_path, monkeypatch, capsys):
    chords = ["E:maj", "F#:min", "Ab:maj", "B:min"]
    encode(tmp_path / "new.mp3", "mp3", "mp3", samples=play(chords, rate=48000))
    monkeypatch.setattr(sys, "argv", [EXAMPLE.name, *map(str, (cache, labelled, tmp_path))])
    runpy.run_path(str(EXAMPLE))
    assert capsys.readouterr().out.splitlines()[-1].split() == ["new.mp3", *chords]
