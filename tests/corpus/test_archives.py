"""Tar, zip and Parquet as inputs."""

import bz2
import functools
import gzip
import io
import itertools
import json
import lzma
import os
import random
import shutil
import subprocess
import tarfile
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from support import cli, encode, outputs, table_rows, write_parquet, write_tar, write_zip

import torchchord
from torchchord import InputError
from torchchord.core import limits
from torchchord.corpus.jobs import Backlog, Job
from torchchord.corpus.outputs import inside
from torchchord.corpus.plan import Outputs, Plan
from torchchord.corpus.shards import Shard
from torchchord.dsp.fourier import fourier_framing
from torchchord.io import read_archive, read_audio, read_features
from torchchord.io.archives.files import is_archive_in_folder, members
from torchchord.io.inputs import find_inputs
from torchchord.io.sources import NamedBytes
from torchchord.kernels.choice import installed, using_numba
from torchchord.runtime.reading import LOW_BAND, Reader

WRITERS = {
    "a.tar": write_tar,
    "a.tar.gz": functools.partial(write_tar, mode="w:gz"),
    "a.tbz2": functools.partial(write_tar, mode="w:bz2"),
    "a.tar.xz": functools.partial(write_tar, mode="w:xz"),
    "a.zip": write_zip,
    "stored.zip": functools.partial(write_zip, method=zipfile.ZIP_STORED),
    "bzip2.zip": functools.partial(write_zip, method=zipfile.ZIP_BZIP2),
    "lzma.zip": functools.partial(write_zip, method=zipfile.ZIP_LZMA),
    "a.parquet": write_parquet,
    "no suffix": write_zip,
}
OTHERS = [("C.json", b"{}"), ("C.cls", b"3"), ("__MACOSX/._C.wav", b"\0"), ("cover.jpg", b"\xff")]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table(tmp_path):
    def run(*arguments, **options):
        flags = "--table", "t.jsonl", "--method", "ogf1", "--jobs", 1
        return cli("transcribe", *flags, *arguments, **options), table_rows(tmp_path / "t.jsonl")

    return run


def planned(*paths, shard=(0, 1)):
    inputs = find_inputs(paths, "audio", print, archives=True)
    return list(Plan(inputs, Outputs(), Shard(*shard), None, "segments").jobs())


def contents(path):
    return [job.recording().data for job in planned(path)]


@pytest.mark.parametrize("name", WRITERS)
def test_the_recordings_come_whole_and_other_members_are_passed_over(name, clips):
    songs = [*clips.items(), ("夜/no suffix", clips["C.wav"])]
    WRITERS[name](name, songs if name.endswith("parquet") else OTHERS + songs)
    assert [job.id for job in planned(name)] == [f"{name}/{own}" for own, _ in songs]
    assert contents(name) == [data for _, data in songs]


@pytest.mark.parametrize("feed", ["", "spawn"])
def test_archives_give_the_rows_of_a_folder(feed, clips, table, tmp_path, monkeypatch):
    os.mkdir("music")
    for name, data in clips.items():
        (tmp_path / "music" / name).write_bytes(data)
    expected = table("music")[1]
    assert all(f"{id[0]}:maj" in row["labels"] for id, row in expected.items())
    names = [WRITERS[n](n, clips.items()) for n in ("a.tar", "a.tar.gz", "a.zip", "a.parquet")]
    monkeypatch.setenv("TORCHCHORD_FEED", feed)
    result, rows = table(*names, "--jobs", 2)
    assert result.exit_code == 0 and "4 archives to do" in result.stderr and len(rows) == 24
    for id, row in rows.items():
        own = expected[id.partition("/")[2]]
        assert all(row[name] == own[name] for name in ("labels", "intervals", "duration"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_tars_are_streamed_one_after_the_other(pack, clips, table, tmp_path):
    songs = list(clips.items())
    halves = [write_tar(tmp_path / "t", part).read_bytes() for part in (songs[:3], songs[3:])]
    result, rows = table("-", stdin=b"".join(map(pack, halves)))
    assert result.exit_code == 0 and rows.keys() == clips.keys()
    result, rows = table("-", stdin=clips["C.wav"])
    assert "standard input: not a whole tar archive" in result.stderr and len(rows) == len(clips)


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.tar.xz", "a.zip"])
def test_a_cut_archive_gives_what_is_before_the_cut_and_an_error(name, clips, tmp_path):
    whole = WRITERS[name](tmp_path / name, clips.items()).read_bytes()
    cuts = [0, 100, len(whole) // 3, len(whole) * 2 // 3]
    if name == "a.tar":
        with tarfile.open(name) as tar:
            cuts += [tar.getmembers()[2].offset + extra for extra in (0, 100, 512)]
    else:
        cuts.append(len(whole) - 4)
    counts = set()
    for cut in cuts:
        (tmp_path / name).write_bytes(whole[:cut])
        *jobs, last = planned(name)
        assert [job.recording().data for job in jobs] == list(clips.values())[: len(jobs)]
        assert last.id == name and str(last.content).startswith(f"{name}: ")
        counts.add(len(jobs))
    assert len(counts) >= 3


def test_a_mended_archive_is_taken_up_where_it_was_cut(clips, table, tmp_path):
    whole = write_tar(tmp_path / "a.tar", clips.items()).read_bytes()
    (tmp_path / "a.tar").write_bytes(whole[: len(whole) * 2 // 3])
    result, rows = table("a.tar")
    assert result.exit_code == 1 and rows["a.tar"]["error"] in result.stderr
    (tmp_path / "a.tar").write_bytes(whole)
    result, after = table("a.tar", "--skip-existing")
    assert f"{len(rows) - 1} skipped, 0 failed" in result.stderr
    assert after.keys() == {f"a.tar/{name}" for name in clips}


def test_damage_is_never_silent(clips, table, tmp_path):
    for name in ("stored.zip", "a.tar.gz", "a.tar", "a.parquet"):
        data = bytearray(WRITERS[name](tmp_path / name, clips.items()).read_bytes())
        place = {"a.tar": -(-len(clips["A.wav"]) // 512) * 512 + 600, "a.parquet": -2}.get(
            name, 999
        )
        data[place] ^= 1
        (tmp_path / name).write_bytes(data)
        Path("t.jsonl").unlink(missing_ok=True)
        result, rows = table(name)
        assert result.exit_code == 1 and any(name in (row["error"] or "") for row in rows.values())


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip", "bzip2.zip", "a.parquet"])
def test_a_member_past_the_limit_is_refused(name, clips, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMBER_BYTES", 1 << 20)
    songs = [(n, clips[n]) for n in ("C.wav", "A.wav")] + [("bomb.wav", bytes(8 << 20))]
    WRITERS[name](name, songs)
    *good, bomb = planned(name)
    assert len(good) == 2
    with pytest.raises(InputError, match=r"bomb\.wav.* limit of 1 MB"):
        bomb.recording()


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_zip_that_lies_about_a_size_is_not_inflated_past_it(method):
    with zipfile.ZipFile("a.zip", "w", method) as archive:
        archive.writestr("a.wav", bytes(1 << 24))
        archive.getinfo("a.wav").file_size = 1000
    with pytest.raises(InputError, match=r"a\.zip/a\.wav: cannot be unpacked"):
        contents("a.zip")


def test_no_members_name_leads_outside_or_onto_another(clips, tmp_path):
    names = ["../../up.wav", "/abs.wav", "./a.wav", "a.wav", "A.wav", "a.flac", "b/../a.wav"]
    write_tar("a.tar", [(name, clips["C.wav"]) for name in names])
    with tarfile.open("a.tar", "a") as tar:
        link = tarfile.TarInfo("link.wav")
        link.type, link.linkname = tarfile.SYMTYPE, "../elsewhere.wav"
        tar.addfile(link)
    with pytest.warns(match="the next is a \\(2\\).wav"):
        assert len({job.id for job in planned("a.tar")}) == 8
    result = cli("transcribe", "a.tar", "-o", "x/out", "--method", "ogf1")
    assert "link.wav: a link to" in result.stderr and "7 done" in result.stderr
    expected = ["_/_/up", "abs", "a", "a (2)", "A.wav", "a.flac", "b/_/a"]
    assert outputs(tmp_path).keys() == {"a.tar", *(f"x/out/a.tar/{n}.lab" for n in expected)}


def test_names_that_windows_would_follow(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "name", "nt")
        found = [inside(name) for name in ("C:/a.wav", "..\\a.wav", "nul.wav", ".. /a", "console")]
    assert found == ["C_/a.wav", ".._a.wav", "_nul.wav", ".._/a", "console"]


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_shards_are_disjoint_and_complete_in_any_order(count, clips, tmp_path):
    paths = [WRITERS[n](n, clips.items()) for n in ("a.tar", "a.zip", "a.parquet")]
    os.mkdir("music")
    for index in range(40):
        (tmp_path / "music" / f"{index}.wav").touch()
    ids = sorted(job.id for job in planned(*paths, "music"))
    shards = [
        [job.id for job in planned(*[*paths, "music"][:: (-1) ** index], shard=(index, count))]
        for index in range(count)
    ]
    assert sorted(id for shard in shards for id in shard) == ids and len(ids) == 58
    read = [{id.partition("/")[0] for id in shard if "/" in id} for shard in shards]
    assert all(1 <= len(own) <= -(-3 // count) for own in read)


def test_a_shard_reads_only_its_own_row_groups(clips, monkeypatch):
    write_parquet("a.parquet", clips.items())
    real, groups = pyarrow.parquet.ParquetFile.iter_batches, []

    def noted(self, size, own, columns, **options):
        groups.extend(own if columns != ["audio.path"] else ())
        yield from real(self, size, own, columns, **options)

    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "iter_batches", noted)
    assert len(planned("a.parquet", shard=(1, 3))) == 2 and groups == [1]


def test_rows_without_a_path_or_without_bytes(clips, tmp_path):
    (tmp_path / "C.wav").write_bytes(clips["C.wav"])
    write_parquet("a.parquet", [(None, clips["C.wav"]), ("C.wav", None), (None, None)])
    first, second, third = planned("a.parquet")
    assert (first.id, first.recording().data) == ("a.parquet/row 0", clips["C.wav"])
    assert second.recording() == str(tmp_path / "C.wav") and "no audio" in str(third.content)
    pyarrow.parquet.write_table(pyarrow.table({"a": [1]}), "b.parquet")
    assert not is_archive_in_folder("b.parquet")
    with pytest.raises(InputError, match="no column holds audio"):
        list(members("b.parquet"))


def test_a_folders_archives_count_beside_its_music(clips, tmp_path):
    write_tar("a.tar", clips.items())
    (tmp_path / "C.wav").write_bytes(clips["C.wav"])
    write_zip("covers.zip", [("front.jpg", b"picture")])
    for _ in range(2):  # the second run also meets the first one's table
        result = cli("transcribe", ".", "--table", "t.parquet", "-o", ".", "--method", "ogf1")
        assert result.exit_code == 0 and "1 .jpg" in result.stderr
        assert table_rows(Path("t.parquet")).keys() == {"C.wav", *(f"a.tar/{n}" for n in clips)}
    assert Path("a.tar.d/D.lab").exists()
    for name in ("C.wav", "a.tar"):
        Path(name).unlink()
    assert "covers.zip: no audio files here" in cli("transcribe", ".", "-o", "out").stderr


def test_features_and_given_beats_follow_the_ids(clips, tmp_path):
    write_zip("a.zip", clips.items())
    os.makedirs("beats/a.zip")
    (tmp_path / "beats/a.zip/C.beats").write_text("0.25\n0.5\n")
    result = cli("features", "a.zip", "-o", "out", "--beats", "beats", "--method", "ogf1")
    assert "1 done, 0 skipped, 5 failed" in result.stderr
    assert read_features("out/a.zip/C.npz").edges[0].tolist() == [0, 0.25, 0.5, 1]


@pytest.mark.skipif(not installed("cpu"), reason="needs numba")
def test_bytes_take_the_fast_mp3_path(tmp_path):
    data = encode(tmp_path / "a.mp3", "mp3", "mp3").read_bytes()
    with using_numba(True):
        *_, ending = Reader(fourier_framing).read(NamedBytes("no suffix", data))
    assert ending.decoder == LOW_BAND


def test_the_backlog_is_bounded_in_bytes():
    large = NamedBytes("a", bytes(10 << 20))
    backlog = Backlog((Job("a", id=str(n), content=large) for n in range(99)), 50)
    sizes = [len(backlog) for _ in iter(backlog.take, [])]
    assert max(sizes) == 4 and len(sizes) == 99


@pytest.mark.slow
def test_shards_of_webdataset_and_datasets(clips, table):
    import datasets
    import webdataset

    with webdataset.ShardWriter("shard-%02d.tar", maxcount=4, verbose=0) as writer:
        for name, data in clips.items():
            writer.write({"__key__": name[0], name[2:]: data, "json": json.dumps({}), "cls": 1})
    audio = [{"bytes": data, "path": name} for name, data in clips.items()]
    cover = [{"bytes": b"\xff", "path": "cover.jpg"}] * len(audio)
    dataset = datasets.Dataset.from_dict({"audio": audio, "cover": cover})
    dataset = dataset.cast_column("audio", datasets.Audio(decode=False))
    dataset.cast_column("cover", datasets.Image(decode=False)).to_parquet("train.parquet")
    result, rows = table("shard-00.tar", "shard-01.tar", "train.parquet")
    assert result.exit_code == 0 and len(rows) == 12
    assert all(f"{id.partition('/')[2][0]}:maj" in row["labels"] for id, row in rows.items())
    songs = torchchord.transcribe_many((row["audio"] for row in dataset), method="ogf1")
    assert [song.labels for song in songs] == [rows[f"train.parquet/{n}"]["labels"] for n in clips]


def found_in(name, data=None):
    """The bytes of an archive's recordings, and its errors."""
    if data is not None:
        with open(name, "wb") as file:
            file.write(data)
    found = list(read_archive(name))
    errors = [str(item) for item in found if isinstance(item, InputError)]
    return [item.data for item in found if isinstance(item, NamedBytes)], errors


def tar_bytes(members):
    with open(write_tar("scratch", members), "rb") as file:
        return file.read()


def write_arrow(path, table):
    with pyarrow.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, max_chunksize=2)


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip"])
def test_members_are_what_a_folder_would_read_and_the_rest_is_counted(name, clips, table):
    wav, mp3 = clips["C.wav"], clips["D.mp3"][clips["D.mp3"].index(b"\xff\xfb") :]
    mp4 = clips["G.m4a"]
    songs = {"1.wav.gz": wav, "2.weba": wav, "3.clip": mp3, "4.clip": mp4, "5.txt": wav}
    packed = [(n, gzip.compress(data) if n.endswith("gz") else data) for n, data in songs.items()]
    WRITERS[name](name, [*OTHERS, *packed, ("1.json.gz", b""), ("2.json", b""), ("README", b"hi")])
    assert contents(name) == list(songs.values())
    result, rows = table(name)
    assert result.exit_code == 0 and rows.keys() == {f"{name}/{own}" for own in songs}
    assert "2 .json, 1 .cls, 1 ._*, 1 .jpg, 1 .json.gz, 1 without a suffix" in result.stderr


def test_a_gzipped_member_fails_alone(clips, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMBER_BYTES", 1 << 20)
    whole, bomb = gzip.compress(clips["C.wav"]), gzip.compress(bytes(2 << 20))
    data = tar_bytes([("cut.wav.gz", whole[:-9]), ("bomb.wav.gz", bomb), ("c.wav.gz", whole)])
    for form in (data, gzip.compress(data)):
        good, [cut, large] = found_in("a.tar", form)
        assert good == [clips["C.wav"]] and "cut.wav.gz: cannot be" in cut and "1 MB" in large


def test_zeros_after_a_tar_are_padding_or_a_stopped_download(clips):
    songs = [(f"{index}.wav", clips["C.wav"] + bytes(2000)) for index in range(5)]
    whole = tar_bytes(songs)
    for record in (1 << 16, 1 << 20, 1 << 22):  # as from tar -b
        padded = whole + bytes(-len(whole) % record)
        assert found_in("a.tar", padded) == ([data for _, data in songs], [])
    good, [error] = found_in("a.tar", whole[: len(whole) // 2].ljust(3_000_320, b"\0"))
    assert len(good) == 2 and "after 1.wav (a long run of zeros" in error


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
def test_a_few_bytes_may_follow_a_tar(pack, clips):
    whole = pack(tar_bytes(clips.items()))
    with pytest.warns(match="passed over 5 bytes after its end"):
        assert found_in("a.tar", whole + b"done\n") == (list(clips.values()), [])
    for more in (clips["C.wav"], gzip.compress(whole)[:30], b"(\xb5/\xfd"):
        good, [error] = found_in("a.tar", whole + more)
        assert len(good) == 6 and "cut or damaged after G.m4a" in error


def test_joined_zip_files_and_inner_archives_are_reported(clips, tmp_path):
    whole = write_zip(tmp_path / "a.zip", clips.items()).read_bytes()
    assert "were two files joined" in found_in("a.zip", whole * 2)[1][0]
    with pytest.warns(match="passed over inner.parquet"):
        members = [("inner.zip", whole), ("inner.parquet", b"PAR1"), *clips.items()]
        [error] = found_in("a.tar", tar_bytes(members))[1]
    assert "inner.zip: an archive that lies in an archive" in error


@pytest.mark.skipif(not shutil.which("tar"), reason="needs tar")
@pytest.mark.parametrize("flags", ["-c", "-cz", "-c -b 2048", "-cz -b 1", "-c --format=pax"])
def test_what_the_tar_program_writes(flags, clips, tmp_path):
    (folder := tmp_path / "music" / ("é" * 90)).mkdir(parents=True)
    for name, data in clips.items():
        (folder / name).write_bytes(data)
    data = subprocess.check_output(["tar", *flags.split(), "-f", "-", "music"])
    good, errors = found_in("a.tar", data)
    assert sorted(good) == sorted(clips.values()) and not errors


@pytest.mark.parametrize("kind", ["tar", "zip", "parquet", "arrow"])
@pytest.mark.parametrize("seed", range(25))
def test_every_recording_comes_whole_or_there_is_an_error(kind, seed, tmp_path):
    rng, name = random.Random(seed), f"a.{kind}"
    songs = [b"fLaC" + rng.randbytes(rng.randrange(30_000, 40_000)) for _ in range(6)]
    if kind in ("tar", "zip"):
        named = []
        for index, data in enumerate(songs):
            suffix = rng.choice([".flac", ".flac.gz", ".odd", ""])
            named += [(f"{index}{suffix}", gzip.compress(data) if "gz" in suffix else data)]
            named += [(f"{index}.json", b"{}")] * rng.randrange(2)
        cuts = [0, *sorted(rng.choices(range(len(named)), k=2)), len(named)]
        packs = [bytes, gzip.compress, bz2.compress, functools.partial(lzma.compress, preset=0)]
        tars = [tar_bytes(named[a:b]) for a, b in itertools.pairwise(cuts) if a < b]
        parts = [rng.choice(packs)(data) for data in tars]
        if kind == "zip":
            parts = [write_zip(tmp_path / name, named).read_bytes()]
    else:
        values = [{"bytes": data, "path": rng.choice([None, "a.flac"])} for data in songs]
        shapes = [values, [[value] for value in values], [{"mix": value} for value in values]]
        rows = pyarrow.table({"n": range(6), "audio": rng.choice([*shapes, songs])})
        write_arrow(name, rows) if kind == "arrow" else pyarrow.parquet.write_table(rows, name, 2)
        parts = [(tmp_path / name).read_bytes()]
    whole = b"".join(parts)
    with warnings.catch_warnings(action="ignore"):
        assert found_in(name, whole) == (songs, [])
        cut = rng.randrange(len(whole) - 60_000)
        for broken in (whole[:cut], whole[:cut].ljust(len(whole), b"\0")):
            good, errors = found_in(name, broken)
            assert errors and good[:-2] == songs[: len(good)][:-2]


def test_a_large_member_is_held_once():
    size = 32 << 20
    write_tar("a.tar", [("a.wav", bytes(size))])
    with open("a.tar", "rb") as plain, gzip.open("a.tar.gz", "wb", 1) as packed:
        shutil.copyfileobj(plain, packed)
    tracemalloc.start()
    try:
        [job] = planned("a.tar.gz")
        assert job.held_bytes == size and tracemalloc.get_traced_memory()[1] < 1.25 * size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.parquet", "a.arrow", "a.feather"])
def test_audio_in_lists_structs_plain_bytes_and_arrays(name, clips):
    wav, samples = clips["C.wav"], np.linspace(-1, 1, 50, dtype="f4")
    clip = {"bytes": wav, "path": None}
    row = {"mix": clip, "stems": [clip, clip], "turn": {"who": "x", "audio": clip}, "raw": wav}
    row |= {"hash": b"1234", "decoded": {"array": [samples, samples], "sampling_rate": 8000}}
    rows = pyarrow.Table.from_pylist([row])
    if name == "a.feather":
        with pyarrow.ipc.new_file(name, rows.schema) as file:
            file.write_table(rows)
    else:
        write_arrow(name, rows) if name == "a.arrow" else pyarrow.parquet.write_table(rows, name)
    *encoded, decoded = jobs = planned(".")
    places = ["", "stems/0/", "stems/1/", "turn/audio/", "raw/", "decoded/"]
    assert [job.id for job in jobs] == [f"{name}/{place}row 0" for place in places]
    assert all(job.recording().data == wav for job in encoded)
    assert decoded.recording().rate == 8000 and (decoded.recording().samples == samples).all()


def test_samples_need_their_rate():
    pyarrow.parquet.write_table(pyarrow.table({"array": [[0.5, 0.25]]}), "a.parquet")
    assert "a.parquet/row 0: there is no 'sampling_rate'" in found_in("a.parquet")[1][0]


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "stored.zip", "a.parquet", "a.arrow"])
def test_an_archive_is_not_one_recording(name, clips, tmp_path):
    songs = [(f"{index}.mp3", clips["D.mp3"]) for index in range(3)]
    if name == "a.arrow":
        write_arrow(name, pyarrow.table({"audio": [data for _, data in songs]}))
    else:
        WRITERS[name](name, songs)
    data = (tmp_path / name).read_bytes()
    for form in (name, data, io.BytesIO(data)):
        with pytest.raises(InputError, match=r"an archive.*io\.read_archive"):
            read_audio(form)
    sources = [name, data, *read_archive(name), *read_archive("missing.tar")]
    *refused, a, b, c, missing = torchchord.transcribe_many(
        sources, method="ogf1", errors="return", jobs=1
    )
    assert len(refused) == 2 and all("read_archive" in str(error) for error in refused)
    assert a.labels == b.labels == c.labels == ["D:maj"] and "missing.tar" in str(missing)


@pytest.mark.parametrize("seed", range(20))
def test_ids_and_outputs_are_distinct_and_do_not_depend_on_the_order(seed, tmp_path):
    rng, folders = random.Random(seed), ["a", "a/a", "a/b", "a/b/a", "b", "b/a"]
    files = [f"{folder}/{name}" for folder in folders for name in ("1.wav", "1.mp3")]
    for path in files:
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).touch()
    results = []
    for order in itertools.permutations(rng.sample(folders, 3) + rng.sample(files, 1)):
        with warnings.catch_warnings(action="ignore"):
            inputs = find_inputs(order, "audio", print)
            jobs = Plan(inputs, Outputs("out", "lab"), Shard(), None, "segments").files
        assert len({job.id for job in jobs}) == len({job.target for job in jobs}) == len(inputs)
        results.append({job.source: (job.id, job.target) for job in jobs})
    assert all(result == results[0] for result in results)


def test_a_member_and_a_file_never_share_an_id(clips, tmp_path):
    write_tar("a.tar", clips.items())
    os.makedirs("unpacked/a.tar")
    (tmp_path / "unpacked/a.tar/A.wav").touch()
    assert "share the id" in str(planned("a.tar", "unpacked")[-1].content)


@pytest.mark.slow
def test_a_folder_of_save_to_disk(clips, table):
    import datasets

    audio, image = datasets.Audio(decode=False), datasets.Image(decode=False)
    features = datasets.Features({"takes": datasets.List({"audio": audio, "cover": image})})
    cover = {"bytes": b"\xff", "path": "cover.jpg"}
    takes = [[{"audio": {"bytes": data, "path": n}, "cover": cover}] for n, data in clips.items()]
    dataset = datasets.Dataset.from_dict({"takes": takes}).cast(features)
    datasets.DatasetDict(train=dataset, test=dataset.select([0])).save_to_disk("saved")
    result, rows = table("saved")
    assert result.exit_code == 0 and len(rows) == 7
    assert all(f"{id.rpartition('/')[2][0]}:maj" in row["labels"] for id, row in rows.items())
