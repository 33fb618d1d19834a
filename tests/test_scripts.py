"""The scripts keep up with the package."""

import importlib
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from support import TUNE, heard, play, timed, write_wav

import torchchord
from scripts.common.datasets import Song
from scripts.training import teacher
from scripts.training.crops import Overdubs, Recordings, Renderings
from scripts.training.network_training import source_loss, train
from scripts.training.targets import encode
from torchchord.features import NoteChroma
from torchchord.music.beats.network import BeatNetwork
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


def test_the_recipe_learns_and_resumes(tmp_path, capsys):
    frames = NoteChroma(8000)(torch.from_numpy(play(TUNE * 8, rate=8000)))
    codes = np.stack([encode(TUNE[int(time // 2) % 4]) for time in frames.edges[0, :320] + 0.05])
    clip = {"notes": frames.notes[0, :320], "codes": torch.from_numpy(codes)}
    clip |= {
        "roll": clip["notes"][:, 0] > 1,
        "lengths": torch.tensor(320),
        "band": torch.tensor(True),
    }
    torch.save(
        {name: torch.stack([part] * 2) for name, part in clip.items()}, tmp_path / "clips.pt"
    )
    sources = [
        (Recordings([Song("tune", frames, timed(TUNE * 8))], guessed=0.5), 2, 0.5),
        (Renderings([tmp_path / "clips.pt"], hidden=0.1), 2, 0.5),
    ]
    network, resumed = NoteNetwork(channels=8), NoteNetwork(channels=8)
    targets = torch.from_numpy(codes[:, :1]).long()

    def loss():
        return (
            -network.parts(frames.values, None, frames.notes)
            .root[0, :320]
            .gather(1, targets)
            .mean()
        )

    before = loss()
    train(network, sources, 12, tmp_path / "stage.pt", lr_scale=5, doubt=0.5)
    assert loss() < 0.8 * before and "step 12 of 12" in capsys.readouterr().out
    train(resumed, sources, 12, tmp_path / "stage.pt")
    torch.testing.assert_close(resumed.state_dict(), network.state_dict())


def test_the_teachers_labels_fit_what_the_student_hears(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tinysoundfont", mock.MagicMock())
    from scripts.training import overdubs

    for player in ("_sing", "_drum"):  # these need sound fonts
        monkeypatch.setattr(overdubs.Scene, player, lambda *_: None)
    monkeypatch.setattr(overdubs, "CLIPS_PER_SHARD", 4)
    network, tunes = torchchord.recognizer().scorer, [TUNE, ["D:maj", "B:min", "E:min", "F#:maj"]]
    paths = [write_wav(tmp_path / f"{n}.wav", play(tune * 5)) for n, tune in enumerate(tunes)]
    labelled = [teacher.label([network], path) for path in paths]
    assert [heard(recording.chords) for recording in labelled] == tunes
    overdubs.make_shard(mock.MagicMock(), labelled, tmp_path, 0)
    labels = torch.cat([recording.labels for recording in labelled])
    source = Overdubs([overdubs.shard_path(tmp_path, 0)], labels, hidden=0.2)
    crops = source.draw(8)
    chords = crops.soft_labels[:, :, : teacher.BASS]
    assert source.shifts.any() and (chords.sum((2, 3)) - 1).abs().max() < 0.01
    roots = network.parts(crops.chroma, None, crops.notes).root.argmax(2)
    assert (roots == chords.sum(2).argmax(2)).float().mean() > 0.9
    student = NoteNetwork(channels=8)
    before = source_loss(student, source, 8, 0)
    train(student, [(source, 2, 1.0)], 12, tmp_path / "stage.pt", lr_scale=5)
    assert source_loss(student, source, 8, 0) < 0.8 * before


def test_a_stage_averages_its_branches_and_teaches_the_next(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tinysoundfont", mock.MagicMock())
    from scripts.training import train_network as recipe

    setup, weights = recipe.Setup(tmp_path, tmp_path, (), 1), NoteNetwork().state_dict()
    for place, value in {(2, 0): 2, (2, 1): 4, (3, 0): 5, (3, 1): 7}.items():
        filled = {name: torch.full_like(values, value) for name, values in weights.items()}
        torch.save((0, None, [filled]), recipe.checkpoint(setup, *place))

    def values(stage):
        return [network.mixers.mean().item() for network in recipe.teachers(setup, stage)]

    assert values(2) == [2, 4]
    assert values(3) == pytest.approx([2 / 3 * 6 + 1 / 3 * 3])


def test_the_beat_recipe_aims_at_the_onsets_and_learns(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tinysoundfont", mock.MagicMock())
    from scripts.training.beats import clips, crops, training

    model = torchchord.recognizer(sample_rate=8000)
    power, harmony, step = clips.heard(model, play(TUNE * 4, rate=8000))
    starts = np.arange(64) / 2 / step
    beats = clips.beat_table(starts, starts + 0.5 / step, np.arange(64) % 4 == 0, np.zeros(64))
    clips.save_shard(tmp_path / "clips.pt", [(power, harmony, beats)])
    source, network = crops.Clips([tmp_path / "clips.pt"]), BeatNetwork(8, (1, 4))
    drawn = source.draw(8)
    rises = drawn.inputs[:, :170, 32:64].sum(2)
    assert rises[drawn.beat[:, :170] > 0.7].mean() > 3 * rises[drawn.beat[:, :170] < 0.1].mean()
    before = training.beat_loss(network, source, 8)
    training.train(network, [(source, 2, 1.0)], 30, tmp_path / "stage.pt", lr_scale=5)
    assert training.beat_loss(network, source, 8) < 0.7 * before
