"""Kernels are loaded when, and only when, they should be."""

import os
import shutil
from pathlib import Path

import pytest
from support import cli, python, write_wav

import torchchord
from torchchord.cli import workload
from torchchord.kernels import choice, operator


def environment(**changes):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("TRITON_", "TORCHCHORD_"))}
    return kept | {name: str(value) for name, value in changes.items()}


def test_a_command_on_one_song_does_not_wait_for_numba(labelled, tmp_path):
    song, labels = str(labelled / "song0.wav"), str(labelled / "song0.lab")
    lines = [["transcribe", song], ["sheet", labels], ["sheet", song], ["align", song, labels]]
    code = f"""
import sys
from torchchord.cli import main
for line in {lines!r}:
    assert not main(line, standalone_mode=False)
print(sys.modules.get("numba") is not None, "torch._dynamo" in sys.modules)
"""
    assert python(code, env=environment()).split()[-2:] == ["False", "False"]


@pytest.mark.parametrize("feed", ["", "fork"])
@pytest.mark.parametrize("large", [False, True])
def test_a_run_uses_its_kernels_for_all_files_or_for_none(
    large, feed, labelled, tmp_path, monkeypatch
):
    """However little of the run is left."""
    pytest.importorskip("numba")
    log, real = tmp_path / "log", operator.find_kernel

    def noting(*arguments):
        with log.open("a") as file:
            print((kernel := real(*arguments)) is not None, file=file)
        return kernel

    saving = sum(workload._saving(str(path)) for path in labelled.glob("*.wav"))
    monkeypatch.setattr(workload, "LOADING_SECONDS", saving * (0.99 if large else 1.01))
    monkeypatch.setattr(operator, "find_kernel", noting)
    monkeypatch.setenv("TORCHCHORD_KERNELS", "auto")
    monkeypatch.setenv("TORCHCHORD_FEED", feed)
    (tmp_path / "song0.lab").touch()
    result = cli("transcribe", labelled, "-o", tmp_path, "--skip-existing", "--device", "cpu")
    assert "5 done" in result.stderr and set(log.read_text().split()) == {str(large)}


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    pytest.importorskip("numba")
    # Files in the folders' places stop even root.
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torchchord.__file__).parent, tmp_path / "torchchord", ignore=ignored)
    for name in ("torchchord/kernels/cpu/__pycache__", "home"):
        (tmp_path / name).touch()
    code = """
import numpy as np
from torchchord.kernels.cpu import filters
print(filters.__file__, filters.window_medians(np.array([[[3.0], [1], [2]]]), 3).item())
"""
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], tmp_path / "home")
    path, median = python(code, env=environment(**nowhere), cwd=tmp_path).split()
    assert Path(path).is_relative_to(tmp_path) and median == "2.0"


@pytest.mark.slow
def test_a_damaged_cache_heals(tmp_path):
    pytest.importorskip("numba")
    code = """
import numpy as np
from torchchord.kernels.cpu.filters import window_medians
sums = [window_medians(np.full((1, 3, 1), 2, kind), 1).sum() for kind in "fd"]
print(*sums, len(window_medians.stats.cache_hits))
"""

    def loaded():
        *sums, hits = python(code, env=environment(NUMBA_CACHE_DIR=tmp_path)).split()
        assert sums == ["6.0", "6.0"]
        return int(hits)

    assert loaded() == 0
    [index], (first, second) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    # As two writers may leave it, and as a bad disk may.
    code_of_first = first.read_bytes()
    second.write_bytes(code_of_first)
    first.write_bytes(code_of_first[:999] + bytes(999) + code_of_first[1998:])
    assert loaded() == 0
    index.write_bytes(b"")
    assert (loaded(), loaded()) == (0, 2)


@pytest.mark.parametrize(("installed", "seconds", "hints"), [(0, 1e-4, 1), (0, 9, 0), (1, 1e-4, 0)])
def test_a_long_run_without_numba_says_once_how_to_get_it(
    installed, seconds, hints, tmp_path, monkeypatch
):
    for index in range(3):
        write_wav(tmp_path / f"{index}.wav")
    monkeypatch.setenv("TORCHCHORD_KERNELS", "auto")
    monkeypatch.setattr(workload, "installed", lambda _: installed)
    monkeypatch.setattr(workload, "LOADING_SECONDS", seconds)
    monkeypatch.setattr(choice, "_imports", lambda _: False)
    result = cli("transcribe", tmp_path, "-o", tmp_path, "--jobs", 2)
    assert result.exit_code == 0 and result.stderr.count("pip install numba") == hints
