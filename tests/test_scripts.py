"""The scripts keep up with the package."""

import importlib
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from support import TUNE, heard, play, timed, write_wav

import torchchord
from scripts.common.datasets import Song, labelled_features
from scripts.training.chords import teacher
from scripts.training.chords.crops import Overdubs, Recordings, Renderings
from scripts.training.chords.scores import scores
from scripts.training.chords.targets import Timeline, encode
from scripts.training.chords.training import crops_loss, train
from scripts.training.loop import Draw, Muon
from torchchord.features import NoteChroma
from torchchord.io import write_features, write_labels
from torchchord.music.beats.network import BeatNetwork, Level
from torchchord.scoring import NoteNetwork

ROOT = Path(__file__).parent.parent
SCRIPTS = [
    ".".join(p.relative_to(ROOT).with_suffix("").parts) for p in ROOT.glob("scripts/**/*.py")
]


@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_a_script_imports(name, monkeypatch):
    for tool in ("atheris", "tinysoundfont"):  # installed by hand, by those who need them
        monkeypatch.setitem(sys.modules, tool, mock.MagicMock())
    assert importlib.import_module(name).__doc__


def test_a_timeline_gives_each_clip_its_own_labels_between_frames():
    centres = np.arange(10) + 0.5
    first = [(0, 3.25, "C:maj"), (3.25, 6, "C:7"), (7, 12, "A:min")]
    timeline = Timeline([(centres, first, "exact"), (centres, [(2, 10, "D:min")], "exact")], "N")
    labels = {0: "C:maj", 2.7: "C:maj", 2.8: "C:7", 6: "N", 9: "A:min", 10: "N", 19: "D:min"}
    found = timeline.codes_at(torch.tensor([*labels], dtype=torch.float64))
    assert found.tolist() == [encode(label).tolist() for label in labels.values()]


def test_the_recipe_learns_and_a_resumed_run_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    frames, truth = NoteChroma(8000)(torch.from_numpy(play(TUNE * 8, rate=8000))), timed(TUNE * 8)
    notes, chords = frames.notes[0, :320], [(float(a), float(b), label) for a, b, label in truth]
    clip = {"notes": notes, "roll": notes[:, 0] > 1, "chords": chords, "fidelity": "exact"}
    torch.save([clip, clip], tmp_path / "clips.pt")
    sources = Recordings([Song("tune", frames, truth)]), Renderings([tmp_path / "clips.pt"])
    draws, crops = [Draw(source, 2, 0.5) for source in sources], sources[1].draw(4)
    monkeypatch.setattr("scripts.training.loop._SAVE_EVERY", 6)

    def trained(name, seed, **options):
        torch.manual_seed(seed)
        network = NoteNetwork(channels=8)
        train(network, draws, 12, tmp_path / name, lr_scale=5, **options)
        return network

    unbroken = trained("one.pt", 0)
    with pytest.raises(KeyboardInterrupt):
        trained("two.pt", 0, score=mock.Mock(side_effect=KeyboardInterrupt))
    resumed = trained("two.pt", 1, threads=2)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0.02, rtol=0)
    assert crops_loss(unbroken, crops) < 0.8 * crops_loss(NoteNetwork(channels=8), crops)


def test_a_checkpoint_is_scored_on_a_folder_of_labelled_features(tmp_path):
    write_features(NoteChroma(22050)(torch.from_numpy(play())), tmp_path / "tune.npz")
    write_labels(timed(), tmp_path / "tune.lab")
    sets = {"mine": labelled_features(tmp_path)}
    good, bad = (
        float(re.search(r"mine: majmin ([\d.]+)", scores(network, sets))[1])
        for network in (torchchord.recognizer().scorer, NoteNetwork())
    )
    assert good > 95 and bad < 80


def test_the_teachers_labels_fit_what_the_student_hears(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tinysoundfont", mock.MagicMock())
    from scripts.training.chords import clips, overdubs

    for player in ("_sing", "_drum"):  # these need sound fonts
        monkeypatch.setattr(overdubs.Scene, player, lambda *_: None)
    monkeypatch.setattr(clips, "CLIPS_PER_SHARD", 4)
    network, tunes = torchchord.recognizer().scorer, [TUNE, ["D:maj", "B:min", "E:min", "F#:maj"]]
    paths = [write_wav(tmp_path / f"{n}.wav", play(tune * 5)) for n, tune in enumerate(tunes)]
    labelled, shard = [teacher.label(network, p) for p in paths], clips.Shard("overdub", 320, 0)
    assert [heard(recording.chords) for recording in labelled] == tunes
    overdubs.make_shard(mock.MagicMock(), labelled, shard, tmp_path)
    source = Overdubs([shard.path(tmp_path)], torch.cat([one.labels for one in labelled]))
    crops = source.draw(8)
    chords = crops.soft_labels[:, :, : teacher.BASS]
    assert source.shifts.any() and (chords.sum((2, 3)) - 1).abs().max() < 0.01
    roots = network.parts(crops.chroma, None, crops.notes).root.argmax(2)
    assert (roots == chords.sum(2).argmax(2)).float().mean() > 0.9
    student = NoteNetwork(channels=8)
    before = crops_loss(student, crops)
    train(student, [Draw(source, 2, 1.0)], 12, tmp_path / "stage.pt", lr_scale=5)
    assert crops_loss(student, crops) < 0.8 * before


def test_muon_takes_a_gradient_whose_rows_vanish():
    weight = torch.nn.Parameter(torch.zeros(32, 160))
    for seed in range(200):
        torch.manual_seed(seed)
        weight.grad = torch.randn(32, 160) * torch.logspace(-50, -2, 32)[torch.randperm(32), None]
        Muon([weight], 0.01, 0).step()
    assert weight.isfinite().all()


def test_the_beat_recipe_aims_at_the_onsets_and_learns(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tinysoundfont", mock.MagicMock())
    from scripts.training.beats import clips, crops, training

    model = clips.with_onsets()
    power, harmony, step = clips.heard(model, play(TUNE * 4, rate=clips.RATE))
    starts = np.arange(64) / 2 / step
    beats = clips.beat_table(starts, starts + 0.5 / step, np.arange(64) % 4 == 0, np.zeros(64))
    clips.save_shard(tmp_path / "clips.pt", [(power, harmony, beats)])
    source, network = (
        crops.Clips([tmp_path / "clips.pt"]),
        BeatNetwork([Level(8, (1,), (1,)), Level(8, (2,))]),
    )
    drawn = source.draw(8)
    rises = drawn.inputs[:, :170, 32:64].sum(2)
    assert rises[drawn.beat[:, :170] > 0.7].mean() > 3 * rises[drawn.beat[:, :170] < 0.1].mean()
    before = training.beat_loss(network, drawn)
    training.train(network, [Draw(source, 2, 1.0)], 30, tmp_path / "stage.pt", lr_scale=5)
    assert training.beat_loss(network, drawn) < 0.7 * before
