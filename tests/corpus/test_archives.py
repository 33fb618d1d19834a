"""Tar, zip and Parquet as inputs."""

import functools
import gzip
import json
import os
import tarfile
import zipfile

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
from torchchord.io import read_features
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
    assert "standard input: not a whole tar archive" in rows["-"]["error"]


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
    assert cli("transcribe", "a.tar", "-o", ".").exit_code == 2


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


def test_a_folders_archives_count_unless_they_lie_beside_music(clips, tmp_path):
    write_tar("a.tar", clips.items())
    assert len(planned(".")) == 6
    (tmp_path / "C.wav").touch()
    with pytest.warns(match="passed over a.tar"):
        assert [job.id for job in planned(".")] == ["C.wav"]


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
