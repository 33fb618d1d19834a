"""One table for a run, its ids, and taking it up again."""

import itertools
import json
import os
import shutil
import signal
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas
import pytest
from support import cli, command_line, outputs, running, table_rows, write_tar, write_wav

import torchchord
from torchchord.io.stored.provenance import Provenance
from torchchord.io.stored.table_writer import TableWriter

DATA = Path(__file__).parent.parent / "data"
either_format = pytest.mark.parametrize("name", ["t.jsonl", "t.parquet"])


@pytest.fixture(autouse=True)
def music(clips, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, name in (("a", "C.wav"), ("b", "A.wav")):
        os.makedirs(f"music/{folder}")
        Path(f"music/{folder}/mix.wav").write_bytes(clips[name])


def run(*arguments, **options):
    return cli("transcribe", "--method", "ogf1", "--jobs", 1, *arguments, **options)


@either_format
def test_a_row_for_each_recording_that_pandas_and_duckdb_open(name, labelled):
    shutil.copy(labelled / "song0.wav", "music")
    Path('music/="\udcff\n.mp3').write_text("no audio")
    result = cli("transcribe", "music", "--table", name, "--beats", "auto", "--set", "duration=3")
    assert result.exit_code == 1 and sorted(os.listdir()) == ["music", name]
    rows = table_rows(Path(name))
    assert rows.keys() == {"a/mix.wav", "b/mix.wav", "song0.wav", '="\\xff\n.mp3'}
    row, song = (
        rows["song0.wav"],
        torchchord.transcribe("music/song0.wav", beats="auto", duration=3),
    )
    for column, value in row.items():
        if isinstance(getattr(song, column, None), np.ndarray):
            np.testing.assert_allclose(value, getattr(song, column), atol=2e-4)
        elif hasattr(song, column) and column != "id":
            assert value == song.to_dict().get(column, getattr(song, column))
    assert (row["method"], row["format_version"], row["error"]) == ("neural", 2, None)
    assert json.loads(row["options"]) == {"beats": "auto", "duration": 3}
    frame = pandas.read_parquet(name) if "parquet" in name else pandas.read_json(name, lines=True)
    assert frame.shape == (4, 29) and frame.error.count() == 1
    found = duckdb.sql(f"select count(error), max(intervals[-1][2]) from '{name}'").fetchall()
    assert found == [(1, song.duration)]


@either_format
def test_a_run_goes_on_by_id_and_tries_failures_again(name, clips):
    for path in ("music/late.wav", "gone.wav"):
        Path(path).touch()
    run("music", "gone.wav", "--table", name)
    Path("music/late.wav").write_bytes(clips["C.wav"])
    assert "1 done, 2 skipped, 0 failed" in run("music", "--table", name, "--skip-existing").stderr
    failed = {id for id, row in table_rows(Path(name)).items() if row["error"]}
    assert failed == {"gone.wav"} and len(table_rows(Path(name))) == 4
    assert "3 done" in run("music", "--table", name, "--skip-existing", "-o", "out").stderr
    assert len(table_rows(Path(name))) == 4 and len(outputs(Path("out"))) == 3
    run("music/a", "--table", name)
    assert table_rows(Path(name)).keys() == {"mix.wav"}


@either_format
def test_other_settings_are_refused(name):
    run("music", "--table", name)
    before = outputs(Path())
    for flags in (
        ["--method", "ogf2"],
        ["--vocabulary", "sevenths"],
        ["--inversions"],
        ["--beats", "auto"],
        ["--transpose", 1],
        ["--tuning", 440],
        ["--set", "front_end=nnls"],
    ):
        result = run("music", "--table", name, "--skip-existing", *flags)
        assert result.exit_code == 2 and "made with other settings" in result.stderr
    assert outputs(Path()) == before
    same = "--vocabulary", "majmin", "--set", "front_end=cqt", "--device", "cpu"
    assert "2 skipped" in run("music", "--table", name, "--skip-existing", *same).stderr


@pytest.mark.parametrize("flags", [[], ["--skip-existing"]])
def test_no_other_file_is_replaced(flags):
    Path("t.jsonl").write_text('{"id":"a.wav"}\n')
    Path("u.jsonl").write_text("notes")
    pandas.DataFrame({"id": [1]}).to_parquet("t.parquet")
    before = outputs(Path())
    for name in ("t.jsonl", "u.jsonl", "t.parquet"):
        result = run("music", "--table", name, *flags)
        assert result.exit_code == 1 and "not a table as torchchord writes it" in result.stderr
    assert outputs(Path()) == before


@pytest.mark.parametrize("name", ["t.jsonl", "t.parquet"])
@pytest.mark.parametrize("given", ["mistyped", "empty", "list.txt"])
def test_a_run_without_recordings_leaves_a_finished_table(name, given):
    Path("empty").mkdir()
    Path("list.txt").write_text("a.wav")
    cli("transcribe", write_wav(Path("a.wav")), "--table", name, "--method", "ogf1")
    before = Path(name).read_bytes()
    result = cli("transcribe", given, "--table", name, "--method", "ogf1")
    assert result.exit_code == 1 and given in result.stderr and Path(name).read_bytes() == before


def test_a_stray_journal_does_not_make_a_users_file_ours():
    pandas.DataFrame({"mine": [1]}).to_parquet("mine.parquet")
    Path("mine.parquet.part").touch()
    assert cli("transcribe", write_wav(Path("a.wav")), "--table", "mine.parquet").exit_code
    assert list(pandas.read_parquet("mine.parquet")) == ["mine"]


def test_a_table_cut_at_any_byte_is_taken_up():
    run("music", "--table", "whole.jsonl")
    whole = Path("whole.jsonl").read_bytes()
    for cut in range(0, len(whole) + 1, 3):
        Path("t.jsonl").write_bytes(whole[:cut])
        table = TableWriter(
            "t.jsonl", Provenance("ogf1", json.loads(whole.splitlines()[0])["options"])
        )
        with table.writing(resume=True):
            for id in itertools.filterfalse(table.good_row, ["a/mix.wav", "b/mix.wav"]):
                table.add(id, None, "again", [])
        rows = table_rows(Path("t.jsonl"))
        assert len(rows) == 2
        assert sum(not row["error"] for row in rows.values()) == whole[: cut + 1].count(b"\n")


@pytest.mark.parametrize("name", ["table-v2.jsonl", "table-v2.parquet"])
def test_a_table_of_format_2_is_taken_up_whole(name):
    shutil.copy(DATA / name, name)
    Path("stored").mkdir()
    shutil.copy(DATA / "table-v2.wav", "stored/song.wav")
    result = run("stored", "--table", name, "--skip-existing")
    assert "0 done, 1 skipped" in result.stderr
    [before], [after] = (table_rows(path).values() for path in (DATA / name, Path(name)))
    assert after | {"location": before["location"]} == before


@pytest.mark.parametrize("name", ["table-v1.jsonl", "table-v1.parquet"])
def test_a_table_of_format_1_is_taken_up_whole(name):
    shutil.copy(DATA / name, name)
    result = run("music", "--table", name, "--skip-existing", "--beats", "auto")
    assert "1 done, 1 skipped" in result.stderr
    rows = table_rows(Path(name))
    for id, row in table_rows(DATA / name).items():
        assert rows[id] | row == rows[id] | {"format_version": 1} and rows[id]["weights"] is None
    assert {row["format_version"] for row in rows.values()} == {2}


@either_format
@pytest.mark.slow
def test_a_killed_run_loses_and_doubles_no_row(name, clips):
    write_tar("a.tar", [(f"{n}.wav", clips["C.wav"]) for n in range(900)])
    arguments = "transcribe", "a.tar", "--table", name, "--method", "ogf1", "--skip-existing"
    journal, size = Path(name if name.endswith("jsonl") else f"{name}.part"), 0
    for _ in range(2):
        with running(command_line(*arguments)) as process:
            while process.poll() is None and not (
                journal.exists() and journal.stat().st_size > size
            ):
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            assert "another run is writing it" in cli(*arguments).stderr
        size = journal.stat().st_size
    first = journal.read_bytes().count(b"\n")
    assert 0 < first < 900 and f"{900 - first} done, {first} skipped" in cli(*arguments).stderr
    assert table_rows(Path(name)).keys() == {f"a.tar/{n}.wav" for n in range(900)}
    assert sorted(os.listdir()) == ["a.tar", "music", name]


def test_a_root_keeps_files_of_one_name_apart():
    for path in ("music/a/mix.wav", "music/b/mix.wav"):
        assert "1 done" in run(path, "-o", "out", "--root", "music", "--skip-existing").stderr
        messages = run(path, "-o", "bare", "--skip-existing").stderr
    assert outputs(Path("out")).keys() == {"a/mix.lab", "b/mix.lab"}
    assert "music/b/mix.wav: its id is taken" in messages and "--root" in messages
    assert "2 skipped" in run("music", "-o", "out", "--skip-existing").stderr
    result = run("music/b", "-o", "out", "--root", "music/a")
    assert result.exit_code == 2 and "not under the root" in result.stderr


def test_inputs_that_would_share_an_id_get_their_folders():
    write_wav(Path("music/a/a/mix.wav"))
    result = run("music/a", "music/b", "--table", "t.jsonl")
    assert "told apart by their folders" in result.stderr
    assert len(table_rows(Path("t.jsonl"))) == 3 and "b/mix.wav" in table_rows(Path("t.jsonl"))


def test_a_lists_paths_start_at_the_root_or_are_their_own_ids():
    listed = f"path\na/mix.wav\n{os.path.abspath('music/b/mix.wav')}\n./a/mix.wav\nlost.wav\n"
    result = run("--files-from", "-", "--root", "music", "--table", "t.jsonl", stdin=listed)
    assert "2 done, 0 skipped, 1 failed" in result.stderr
    assert table_rows(Path("t.jsonl")).keys() == {"a/mix.wav", "b/mix.wav", "lost.wav"}
    run("--files-from", "-", "-o", "out", stdin=f"music/a\n../{Path.cwd().name}/music/b/mix.wav")
    assert outputs(Path("out")).keys() == {
        "music/a/mix.lab",
        f"_/{Path.cwd().name}/music/b/mix.lab",
    }


@pytest.mark.parametrize(
    "flags",
    ["--table t.csv", "-o out --shard 3/3", "-o out --shard 1", "--table t.jsonl --format json"],
)
def test_wrong_usage(flags):
    assert run("music", *flags.split()).exit_code == 2 and os.listdir() == ["music"]
