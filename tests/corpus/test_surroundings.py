"""Runs on machines that give less than they might."""

import errno
import multiprocessing
import os
import resource
import subprocess
import sys

import pytest
import torch
from support import TUNE, cli, command_line, heard, outputs, play, write_wav

import torchchord
from torchchord.corpus import cores, ring, workers
from torchchord.features import NoteChroma
from torchchord.io import read_features

pytestmark = pytest.mark.filterwarnings("default")


@pytest.mark.parametrize("feed", ["", "fork"])
@pytest.mark.parametrize("hard", [64, 4096])
@pytest.mark.slow
def test_a_limit_on_open_files_is_raised_or_bounds_the_workers(hard, feed, labelled, tmp_path):
    for index in range(20):
        (tmp_path / f"{index}.wav").symlink_to(labelled / "song0.wav")
    done = subprocess.run(
        command_line("transcribe", tmp_path, "-o", tmp_path, "--jobs", 16, "--method", "ogf1"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard)),
        env=os.environ | {"TORCHCHORD_FEED": feed, "TORCHCHORD_KERNELS": "off"},
        capture_output=True,
        text=True,
    )
    assert "20 done" in done.stderr and ("ulimit -n" in done.stderr) == (hard == 64)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("python", "most"), [((3, 12), 61), ((3, 13), 200)])
def test_windows_waits_for_few_workers(python, most, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(sys, "version_info", python)
        assert cores.possible_workers(200) == most


def test_a_run_goes_on_with_the_workers_that_can_start(labelled, tmp_path, monkeypatch):
    real = workers._Worker

    def scarce(*arguments):
        if multiprocessing.active_children():
            raise OSError(errno.EAGAIN, "Resource temporarily unavailable")
        return real(*arguments)

    monkeypatch.setattr(workers, "_Worker", scarce)
    messages = cli("transcribe", labelled, "-o", tmp_path, "--jobs", 3).stderr
    assert "workers is limited to 1" in messages and "6 done" in messages


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_the_feed_does_without_shared_memory(labelled, tmp_path, monkeypatch):
    cli("transcribe", labelled, "-o", tmp_path / "plain", "--jobs", 1)
    monkeypatch.setenv("TORCHCHORD_FEED", "fork")
    monkeypatch.setattr(ring, "_unnamed_file", lambda: open("/dev/full", "r+b"))  # noqa: SIM115
    assert cli("transcribe", labelled, "-o", tmp_path / "fed", "--jobs", 2).exit_code == 0
    assert outputs(tmp_path / "fed") == outputs(tmp_path / "plain")


def test_one_song_takes_one_thread(labelled, monkeypatch):
    real, seen = NoteChroma.finish, set()
    monkeypatch.setattr(
        NoteChroma, "finish", lambda *a, **k: seen.add(torch.get_num_threads()) or real(*a, **k)
    )
    torch.set_num_threads(2)
    try:
        cli("sheet", labelled / "song0.wav")
        torchchord.transcribe(labelled / "song0.wav")
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


def test_options_that_fit_only_the_inputs_rate(tmp_path):
    write_wav(tmp_path / "high.wav", play(seconds=0.2, rate=96000), 96000)
    write_wav(tmp_path / "low.wav")
    result = cli("features", tmp_path, "-o", tmp_path, "--kind", "cqt", "--set", "octaves=10")
    assert "low.wav: the bins reach" in result.stderr and "1 done" in result.stderr
    assert read_features(tmp_path / "high.npz").values.shape[2] == 120
    model = torchchord.recognizer("pcr-gamma", sample_rate=48000, trainable="kernels")
    torchchord.save_weights(model, tmp_path / "48k.npz")
    song = torchchord.transcribe(play(rate=48000), 48000, weights=tmp_path / "48k.npz")
    assert heard(song) == TUNE
