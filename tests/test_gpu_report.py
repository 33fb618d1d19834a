"""The one command that measures a GPU, on whatever device is here."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import encode

from scripts.benchmarks import gpu
from torchchord.kernels.choice import kernels_allowed

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_the_root(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])


def run(music, out, *flags):
    command = [sys.executable, "-m", "scripts.benchmarks.gpu", music, out, "--quick", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    return done, json.loads((out / "report.json").read_text()), (out / "report.md").read_text()


def test_every_part_gives_its_table(tmp_path):
    encode(tmp_path / "song.mp3", "mp3", "mp3", rate=44100, layout="stereo")
    done, report, page = run(tmp_path, tmp_path / "out")
    assert done.returncode == 0, page
    assert list(report) == gpu.PARTS and page.count("\n| --- |") == len(gpu.PARTS)
    [song], [tests] = report["songs"]["rows"], report["tests"]["rows"]
    assert song["reader"] == ("low-band MP3" if kernels_allowed("cpu") else "FFmpeg")
    assert song["key"] == "C major" and tests["passed"] > 0
    formats = {row["format"] for row in report["files"]["rows"]}
    assert formats == {"MP3", "WAV", "FLAC", "MP3 with beats"}
    assert len({row["model"] for row in report["model"]["rows"]}) == 4
    assert len(report["batch"]["rows"]) == 22 and "FLAC on cpu" in done.stdout


def test_a_part_that_fails_leaves_its_traceback_and_the_others_go_on(tmp_path):
    (tmp_path / "song.mp3").write_text("no audio")
    done, report, page = run(tmp_path, tmp_path / "out", "--only", "songs", "backward")
    assert done.returncode == 1 and "| songs | FAILED |" in done.stdout
    assert "Traceback" in page and "song.mp3" in report["songs"]["error"]
    assert report["backward"]["error"] is None and len(report["backward"]["rows"]) == 4


def test_a_part_is_ended_at_its_limit(tmp_path):
    assert "past its limit" in gpu.run_part("verify", tmp_path, False, 2)["error"]
