"""From a data set's samples to a table's rows, and from the rows back to songs and prompts."""

import datetime
import io
import json
import os
import runpy
import shutil
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas
import pyarrow.parquet
import pytest
import soundfile
from support import TUNE, cli, play, table_rows, write_tar, write_wav, write_zip

import torchchord
from torchchord import InputError, InputWarning
from torchchord.io import read_labels, read_table, write_labels

ROOT = Path(__file__).parent.parent.parent
either_format = pytest.mark.parametrize("name", ["t.jsonl", "t.parquet"])


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, table="t.jsonl", **options):
    flags = "--method", "ogf1", "--jobs", 1, "--table", table
    return cli("transcribe", *flags, *arguments, **options)


def column(name, table="t.jsonl"):
    return {id: row[name] for id, row in table_rows(Path(table)).items()}


def flac(samples):
    soundfile.write(file := io.BytesIO(), samples, 22050, format="FLAC")
    return file.getvalue()


def check_joins(name, samples, on):
    """Each sample meets one row, which has the chord that the sample's ``root`` names."""
    frame = pandas.read_parquet(name) if "parquet" in name else pandas.read_json(name, lines=True)
    joined = samples.merge(frame, on=on, validate="1:1")
    by_pandas = [*zip(joined.root, joined.labels, joined.caption, strict=True)]
    query = f"select root, labels, caption from samples join '{name}' using (\"{on}\")"
    for rows in (by_pandas, duckdb.sql(query).fetchall()):
        assert len(rows) == len(samples) == len(frame)
        assert all(f"{root}:maj" in labels and text == f"in {root}" for root, labels, text in rows)


@either_format
def test_rows_join_the_samples_of_webdataset(name, clips):
    import webdataset

    with webdataset.ShardWriter("%d.tar", maxcount=4, verbose=0) as writer:
        for number, (file, data) in enumerate(clips.items()):
            root, suffix = file.split(".")
            about = {"caption": f"in {root}", "track_id": number, "root": root}
            stems = {f"mix.{suffix}": data, "bass.wav": clips["C.wav"]}
            writer.write({"__key__": f"./v1.0/{root}", "json": about} | stems)
    result = run("0.tar", "1.tar", "--audio", "mix", "--keep", "track_id,caption", table=name)
    assert result.exit_code == 0 and "warning" not in result.stderr
    samples = pandas.DataFrame(
        {"sample_key": sample["__key__"], "url": sample["__url__"]} | json.loads(sample["json"])
        for sample in webdataset.WebDataset(["0.tar", "1.tar"], shardshuffle=False)
    ).drop(columns="caption")
    for on in ("sample_key", "track_id"):
        check_joins(name, samples, on)
    archives = {song.metadata["sample_key"]: song.metadata["archive"] for song in read_table(name)}
    assert archives == dict(zip(samples.sample_key, samples.url, strict=True))


@either_format
@pytest.mark.parametrize("shard", ["a.parquet", "saved"])
def test_rows_join_the_samples_of_datasets(name, shard, clips):
    import datasets

    roots = [file[0] for file in clips]
    mixes = [{"bytes": data, "path": "mix"} for data in clips.values()]
    columns = {"mix": mixes, "bass": mixes[::-1], "root": roots}
    columns |= {"caption": [f"in {root}" for root in roots]}
    dataset = datasets.Dataset.from_dict(columns)
    for stem in ("mix", "bass"):
        dataset = dataset.cast_column(stem, datasets.Audio(decode=False))
    dataset.to_parquet("a.parquet", batch_size=4)
    dataset.save_to_disk("saved")
    assert run(shard, "--audio", "mix", "--keep", "caption", table=name).exit_code == 0
    check_joins(name, pandas.DataFrame({"root": roots, "row": range(6)}), "row")


@pytest.mark.parametrize("form", ["a.tar", "a.tgz", "a.zip", "-", "folder"])
def test_a_sidecar_serves_its_own_recording_from_either_side(form, clips):
    sound, members = clips["C.wav"], []
    for number, stem in enumerate(["a", "b", "Mr. X 1", "Mr. X 2"]):
        text = json.dumps({"text": f"é {stem}"}, ensure_ascii=False)
        sidecar = f"{stem}.json", text.encode(["utf-8", "utf-8-sig", "utf-16", "utf-8"][number])
        members += [sidecar, (f"._{stem}.wav", b"\0"), (f"{stem}.wav", sound)][:: (-1) ** number]
    members += [("bare.wav", sound), ("bad.json", b'{\n"text": }'), ("bad.wav", sound)]
    write_tar("a.tar", members), write_tar("a.tgz", members, "w:gz"), write_zip("a.zip", members)
    shutil.unpack_archive("a.zip", "folder")
    result = run(form, "--keep", "text", stdin=Path("a.tar").read_bytes())
    found = {os.path.basename(id)[:-4]: text for id, text in column("text").items()}
    expected = {stem: f"é {stem}" for stem in ("a", "b", "Mr. X 1", "Mr. X 2")}
    assert found == expected | {"bare": None, "bad": None}
    assert "bare.wav: its sample has no field text" in result.stderr
    assert "bad.json:2: not valid JSON" in result.stderr and "5 done" in result.stderr
    assert os.getcwd() not in Path("t.jsonl").read_text()


def test_a_cut_shard_keeps_its_last_whole_sample(clips):
    members = [("a.json", b'{"n": 1}'), ("a.wav", clips["C.wav"]), ("b.wav", clips["C.wav"])]
    Path("cut.tar").write_bytes(Path(write_tar("a.tar", members)).read_bytes()[:-30000])
    assert run("cut.tar", "--keep", "n").exit_code == 1
    assert column("n") == {"cut.tar/a.wav": 1, "cut.tar": None}


@pytest.mark.parametrize("form", ["csv", "records", "split", "index", "columns", "lines"])
def test_a_lists_columns_are_kept(form, clips):
    for file in ("a.wav", "b.wav"):
        Path(file).write_bytes(clips["C.wav"])
    frame = pandas.DataFrame({"id": [7, 8], "path": ["a.wav", "b.wav"], "text": ['=a, "b"', None]})
    if form == "csv":
        Path("list").write_text("My songs\n" + frame.to_csv(sep=";"))
    else:
        frame.to_json("list", orient=form.replace("lines", "records"), lines=form == "lines")
    result = run("--files-from", "list", "--keep", "track=id", "--keep", "text")
    assert result.exit_code == 0 and "warning" not in result.stderr
    assert column("text") == {"a.wav": '=a, "b"', "b.wav": None}
    assert [*column("track").values()] == (["7", "8"] if form == "csv" else [7, 8])


def test_kept_values_keep_their_types_or_become_text(clips):
    first = {"tags": [], "gain": 1, "mixed": 1, "empty": {}, "big": 2**70, "nan": float("nan")}
    second = {"tags": ["a"], "gain": 0.5, "mixed": "x", "empty": {}, "big": 1, "nan": 1.0}
    pairs = [("a.json", json.dumps(first).encode()), ("b.json", json.dumps(second).encode())]
    write_tar("a.tar", sorted([*pairs, ("a.wav", clips["C.wav"]), ("b.wav", clips["C.wav"])]))
    assert run("a.tar", "--keep", ",".join(first), table="t.parquet").exit_code == 0
    kept = pyarrow.parquet.read_table("t.parquet").sort_by("id").select([*first]).to_pylist()
    assert kept == [
        first | {"mixed": "1", "empty": "{}", "big": str(2**70), "nan": None},
        second | {"empty": "{}", "big": "1"},
    ]
    row = {"audio": clips["C.wav"], "day": datetime.date(2020, 1, 2), "by": {"names": ["a"]}}
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), "a.parquet")
    run("a.parquet", "--keep", "day,by")
    [song] = read_table("t.jsonl")
    assert (song.metadata["day"], song.metadata["by"]) == ("2020-01-02", row["by"])
    assert "a.parquet: the column audio holds bytes" in run("a.parquet", "--keep", "audio").stderr


@either_format
def test_a_resumed_run_keeps_the_same_fields(name, clips):
    for stem in "ab":
        members = [("x.wav", clips["C.wav"]), ("x.meta.json", f'{{"n": "{stem}"}}'.encode())]
        write_tar(f"{stem}.tar", members)
    run("a.tar", "--keep", "n", table=name)
    assert "other settings" in run("a.tar", "--skip-existing", table=name).stderr
    result = run("a.tar", "b.tar", "--keep", "n", "--skip-existing", table=name)
    assert "1 done, 1 skipped" in result.stderr
    assert column("n", name) == {"a.tar/x.wav": "a", "b.tar/x.wav": "b"}


def test_wrong_names_are_explained(clips):
    write_tar("a.tar", [(name, clips["C.wav"]) for name in ("1.mix.wav", "1.bass.wav", "2.wav")])
    result = run("a.tar", "--audio", "vocals")
    assert result.exit_code == 1 and "there is bass.wav, mix.wav, wav" in result.stderr
    assert "passed over 1 of 2 samples" in run("a.tar", "--audio", "mix").stderr
    assert "write source_Key=Key" in run("a.tar", "--keep", "Key").stderr
    for arguments in (["a.tar", "--keep", "a,"], [write_wav(Path("a.wav")), "--audio", "mix"]):
        assert run(*arguments).exit_code == 2
    assert cli("transcribe", "a.tar", "-o", "out", "--keep", "a").exit_code == 2


@either_format
def test_a_table_reads_back_as_what_python_and_json_give(name):
    write_wav(Path("a.wav"), play(TUNE * 2))
    cli("transcribe", "a.wav", "gone.wav", "--table", name, "--beats", "auto", "--jobs", 1)
    [direct] = torchchord.transcribe_many(["a.wav"], beats="auto", jobs=1)
    with pytest.warns(InputWarning, match="recordings that failed: 1"):
        [song] = read_table(name)
    write_labels(direct, "a.json")
    assert song.id == direct.id == "a.wav" and song.beat_confidence > 0.5
    assert song.to_dict() == direct.to_dict() == read_labels("a.json").to_dict()


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_version_1_and_a_table_that_pandas_saved_are_read(suffix):
    with pytest.warns(InputWarning):
        [song] = read_table(ROOT / f"tests/data/table-v1.{suffix}")
    assert song.to_text("roman", "bar") == "I | vi | IV | V" and song.chord_share == 1
    assert song.confidence == pytest.approx(0.156, abs=1e-3) and song.key_confidence is None
    frame = pandas.read_parquet(ROOT / "tests/data/table-v1.parquet").assign(split="train")
    frame = frame[frame.error.isna()]
    frame.to_parquet("t.parquet"), frame.to_json("t.jsonl", orient="records", lines=True)
    [saved] = read_table(f"t.{suffix}")
    assert saved.to_dict() == song.to_dict() and saved.metadata["split"] == "train"


def test_a_table_is_read_lazily_and_faults_name_their_line():
    good = (ROOT / "tests/data/table-v2.jsonl").read_text()
    for bad, cause in [
        ('{"id": "a"}\n', "'intervals' is missing"),
        ("[1]\n", "not a row of chords"),
        ("text\n", "not a table"),
        (good.replace('"format_version":2', '"format_version":3'), "newer torchchord"),
        (good.replace('["C:maj"]', "[]"), "shape"),
    ]:
        Path("t.jsonl").write_text(good + bad)
        songs = read_table("t.jsonl")
        assert next(songs).labels == ["C:maj"]
        with pytest.raises(InputError, match=f"t.jsonl:2: .*{cause}"):
            next(songs)
    Path("t.jsonl").write_text(2 * good.replace("440.1", '"440.1"'), "utf-8-sig", newline="\r")
    assert [song.tuning for song in read_table("t.jsonl")] == [440.1] * 2
    Path("t.jsonl").write_text(good + good[:50])
    with pytest.warns(InputWarning, match="t.jsonl:2: the last row is cut short"):
        assert len([*read_table("t.jsonl")]) == 1


def test_the_example_goes_from_shards_to_prompts(monkeypatch):
    example, noise = ROOT / "examples/prompts.py", np.random.default_rng(0).normal(0, 0.1, 99999)
    members = []
    for key, samples in (("tune", play(TUNE * 2)), ("noise", noise)):
        members += [(f"{key}.json", b'{"caption": "Organ"}'), (f"{key}.mix.flac", flac(samples))]
    monkeypatch.setattr(sys, "argv", [example.name, write_tar("a.tar", members)])
    runpy.run_path(str(example))
    prompt = "Organ. C major: I | vi | IV | V | I | vi | IV | V"
    assert json.loads(Path("prompts.jsonl").read_text()) == {"__key__": "tune", "prompt": prompt}
    text = example.read_text()
    assert text.count("\n") < 20 and text in (ROOT / "docs/large-corpora.md").read_text()
