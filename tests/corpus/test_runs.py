import errno
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import soundfile
from support import TUNE, cli, command_line, encode, heard, outputs, play, running, write_wav

import torchchord
from torchchord.corpus.cores import usable_cores
from torchchord.corpus.outputs import output_names
from torchchord.io import read_labels
from torchchord.io.inputs import Input
from torchchord.runtime.reading import Reader


def test_a_tree_is_mirrored_and_bad_files_are_named(tmp_path):
    music, out = tmp_path / "music", tmp_path / "out"
    write_wav(music / "a" / "b.wav")
    write_wav(music / "v1.2 夜.WAV", play()[:1])
    write_wav(music / "misnamed.txt")
    encode(music / "no-suffix", "aac", "adts")
    for name in ("cover.jpg", "b.lab", "._b.wav", "README", "broken.mp3"):
        (music / name).write_text("not audio")
    (music / "empty.wav").touch()
    (music / "a" / "loop").symlink_to(music)
    (music / "dangling.wav").symlink_to("nowhere")
    os.mkfifo(music / "pipe.wav")
    result = cli("transcribe", music, "-o", out)
    assert result.exit_code == 1 and result.stdout == ""
    assert outputs(out).keys() == {"a/b.lab", "v1.2 夜.lab", "misnamed.lab", "no-suffix.lab"}
    assert heard(read_labels(out / "a/b.lab")) == TUNE
    for name in ("broken.mp3", "empty.wav", "dangling.wav", "pipe.wav"):
        assert result.stderr.count(name) == 1
    assert "4 done, 0 skipped, 4 failed" in result.stderr and " on " in result.stderr
    assert (
        "0 done, 4 skipped, 4 failed"
        in cli("transcribe", music, "-o", out, "--skip-existing").stderr
    )


def test_inputs_never_share_an_output():
    paths = [
        "x/a.wav",
        "x/a.mp3",
        "y/a.wav",
        "x/A.wav",
        "x/a.wav.flac",
        "x/b.wav",
        "x/c.wav",
        "x/c.mp3",
    ]
    names = output_names([Input(path, path[2:]) for path in paths])
    assert len({name.lower() for name in names}) == len(paths)
    assert names[5:] == ["b", "c.wav", "c.mp3"]
    assert output_names([Input("x/a.wav", "a.wav"), Input("y/a.wav", "a.wav")]) == ["x/a", "y/a"]


def test_an_input_is_never_overwritten(labelled):
    before = outputs(labelled)
    result = cli("transcribe", labelled, "-o", labelled, "--segments", labelled)
    assert result.exit_code == 2 and "would be overwritten" in result.stderr
    assert outputs(labelled) == before


def test_a_files_name_stays_text(tmp_path):
    name = '=[red]"a"$x_{\x1b[2J\n\udcff'
    write_wav(tmp_path / "in" / f"{name}.wav")
    (tmp_path / "in" / f"{name}2.wav").touch()
    result = cli("transcribe", tmp_path / "in", "-o", tmp_path / "out", "--format", "json")
    assert '=[red]"a"$x_{\\x1b[2J\\n\\udcff2.wav: the file is empty' in result.stderr
    assert json.loads((tmp_path / "out" / f"{name}.json").read_text())["source"] == f"{name}.wav"
    table = cli("transcribe", tmp_path / "in" / f"{name}.wav", "--format", "csv").stdout
    assert table.startswith("start,end,label,confidence\n0.000000,") and "red" not in table


def test_an_unwritable_folder_is_one_error_before_any_work(labelled, tmp_path):
    (tmp_path / "file").touch()
    result = cli("transcribe", labelled, "-o", tmp_path / "file" / "out")
    assert result.exit_code == 1
    assert result.stderr.splitlines() == [
        f"error: cannot write {tmp_path}/file/out: Not a directory"
    ]


def test_a_full_disk_is_one_error_and_leaves_no_scrap(labelled, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = cli("transcribe", labelled, "-o", tmp_path)
    assert result.exit_code == 1 and result.stderr.count("No space left") == 1
    assert not outputs(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="only forked workers have the patch")
@pytest.mark.parametrize("feed", ["", "fork"])
def test_a_file_that_crashes_its_worker_fails_alone(feed, labelled, tmp_path, monkeypatch):
    real = Reader.read

    def crashing(self, path, boundaries):
        for part in real(self, path, boundaries):
            yield part
            if path.endswith("song1.wav"):
                os._exit(9)

    monkeypatch.setattr(Reader, "read", crashing)
    monkeypatch.setenv("TORCHCHORD_FEED", feed)
    result = cli("transcribe", labelled, "-o", tmp_path, "--jobs", 2)
    assert "song1.wav: the process that worked on it died" in result.stderr
    assert result.exit_code == 1 and len(outputs(tmp_path)) == 5


def test_a_long_file_is_read_in_blocks_without_drift(tmp_path):
    path, rate = tmp_path / "long.wav", 48000
    with soundfile.SoundFile(path, "w", rate, 1) as file:
        tune = play(rate=rate)
        for _ in range(75):
            file.write(tune)
    torchchord.transcribe(tune, rate, method="pcr-gamma")
    tracemalloc.start()
    song = torchchord.transcribe(path, method="pcr-gamma")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4
    assert song.labels == TUNE * 75 and song.duration == 600
    errors = song.intervals[1:, 0] - 2 * np.arange(1, 300)
    assert abs(errors[:40].mean() - errors[-40:].mean()) < 0.02
    model = torchchord.recognizer("pcr-gamma", sample_rate=rate)
    whole = model.transcriptions(model(torchchord.io.read_audio(path)[0][None]))[0]
    np.testing.assert_allclose(whole.intervals, song.intervals)


@pytest.mark.parametrize("feed", ["", "fork", "spawn"])
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_an_interrupted_run_leaves_whole_files_and_resumes(how, feed, tmp_path, monkeypatch):
    music, out = tmp_path / "music", tmp_path / "out"
    write_wav(music / "0.wav")
    expected = cli("transcribe", music / "0.wav", "--method", "pcr-gamma").stdout
    for index in range(1, 600):
        os.link(music / "0.wav", music / f"{index}.wav")
    monkeypatch.setenv("TORCHCHORD_FEED", feed)
    arguments = ("transcribe", music, "-o", out, "--method", "pcr-gamma", "--skip-existing")
    with running(
        command_line(*arguments),
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(out.glob("*.lab")):
            time.sleep(0.005)
        # A terminal sends Ctrl-C to the workers too. They share stderr, which ends with the last.
        (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
        messages = process.communicate(timeout=60)[1]
    assert "Traceback" not in messages
    if how == signal.SIGINT:
        assert process.returncode == 130 and "skipped, 0 failed" in messages
    first = len(list(out.glob("*.lab")))
    assert 0 < first < 600
    assert f"{600 - first} done, {first} skipped" in cli(*arguments).stderr
    assert [path.read_text() for path in out.glob("*.lab")] == [expected] * 600


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 1),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("nonsense", {}, 64),
    ],
)
def test_a_containers_quota_bounds_the_cores(membership, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path, tmp_path / "own") == cores
