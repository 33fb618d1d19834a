"""With no special flag, no file is lost, nothing private is stored, and no loss passes unseen."""

import base64
import json
import os
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from support import (
    TUNE,
    cli,
    command_line,
    encode,
    outputs,
    play,
    table_rows,
    timed,
    write_tar,
    write_wav,
    write_zip,
)

import torchchord
from torchchord.io import read_audio, write_labels
from torchchord.training import ChordDataset

MINE = "0 4 A:7\n4 8 D:9\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wav(Path("music/song.wav"))
    Path("music/song.lab").write_text(MINE)
    Path("chart.txt").write_text("C Am F G\n")


@pytest.mark.parametrize(
    "command",
    [
        "train music -o music/song.wav",
        "train music -o music/song.lab",
        "train music --weights w.npz -o w.npz",
        "export --weights w.npz -o w.npz",
        "export --vocabulary words.txt -o words.txt",
        "sheet music/song.wav --vocabulary words.txt -o words.txt",
        "align music/song.wav chart.txt --format lab -o chart.txt",
        "transcribe music/song.wav --vocabulary words.txt --format lab -o words.txt",
        "features music/song.wav --weights w.npz -o w.npz",
        "plot music/song.wav -o hard.png",
        "oracle music --plot hard.png",
    ],
)
def test_no_command_writes_over_its_input(command):
    torchchord.save_weights(torchchord.recognizer("pcr-gamma"), "w.npz")
    Path("words.txt").write_text("maj min\n")
    os.link("music/song.wav", "hard.png")
    before = outputs(Path())
    result = cli(*command.split())
    assert result.exit_code == 2 and "is an input" in result.stderr and outputs(Path()) == before


@pytest.mark.parametrize(
    ("command", "name", "is_kept"),
    [
        ("transcribe music -o labels", "labels/song.lab", True),
        ("features music -o labels", "labels/song.npz", True),
        ("transcribe music/song.wav -o music/song.lab", "music/song.lab", True),
        ("align music/song.wav chart.txt -o music/song.lab", "music/song.lab", True),
        ("listen - --output-file music/song.lab", "music/song.lab", True),
        ("sheet music/song.wav -o music/song.txt", "music/song.txt", True),
        ("page music/song.wav --no-open", "song.html", True),
        ("transcribe music/song.wav -o labels/song.lab", "labels/song.lab", False),
        ("page music/song.wav --no-open -o song.html", "song.html", False),
    ],
)
def test_work_by_hand_is_copied_and_our_own_output_is_not(command, name, is_kept):
    def run(*flags):
        if command.startswith("listen"):
            with open("music/song.wav", "rb") as stream:
                subprocess.run(command_line(*command.split(), *flags), stdin=stream, check=True)
        else:
            assert cli(*command.split(), *flags).exit_code == 0
        return Path(name).read_bytes()

    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(MINE)
    first = run()
    write_wav(Path("music/song.wav"), play(seconds=1.5))
    assert run() != first
    assert [path.read_text() for path in Path().rglob("*.bak")] == [MINE] * is_kept


def test_a_page_holds_no_tags_and_keeps_its_times():
    encode(Path("a.mp3"), "mp3", "mp3", tags={"comment": "buyer@example.com"})
    with open("a.mp3", "ab") as file:
        file.write(b"TAG" + b"buyer@example.com".ljust(125, b"\0"))
    cli("page", "a.mp3", "--no-open")
    page = Path("a.html").read_text()
    sound = base64.b64decode(max(re.findall("[A-Za-z0-9+/=]{1000,}", page), key=len))
    assert b"buyer" not in sound and "buyer" not in page
    np.testing.assert_array_equal(read_audio(sound)[0], read_audio("a.mp3")[0])


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    return path


def test_stored_messages_hold_no_local_path(tmp_path):
    cut(Path("music/song.wav"))
    Path("music/bad.mp3").write_text("junk")
    shutil.copy("music/song.wav", "music/beatless.wav")
    for name in ("song", "bad"):
        Path(f"music/{name}.beats").write_text("1\n1\n2\n")
    music = tmp_path / "music"
    cli(
        "transcribe", music, "--beats", music, "--table", "t.jsonl", "-o", music, "--format", "json"
    )
    rows = table_rows(Path("t.jsonl"))
    assert rows["bad.mp3"]["error"].startswith("bad.mp3: ") and rows["song.wav"]["incomplete"]
    assert rows["beatless.wav"]["error"].startswith("beatless.wav: beatless.beats: ")
    assert len(json.loads(Path("music/song.json").read_text())["warnings"]) == 2
    stored = [Path("t.jsonl"), Path("music/song.json"), *music.glob(".*")]
    assert not any(tmp_path.name in path.read_text() for path in stored)


@pytest.mark.parametrize(
    "command",
    ["transcribe SONG", "sheet SONG", "page SONG --no-open", "plot SONG -o a.png", "oracle music"],
)
def test_an_incomplete_recording_ends_every_command_with_status_1(command):
    result = cli(*command.replace("SONG", str(cut(Path("music/song.wav")))).split())
    assert result.exit_code == 1 and result.stderr.count("only partly decoded") == 1


def test_a_loss_under_a_second_is_only_a_warning():
    path = Path("music/song.wav")
    path.write_bytes(path.read_bytes()[:-22050])
    result = cli("transcribe", path)
    assert result.exit_code == 0 and "only partly decoded" in result.stderr


@pytest.mark.parametrize(
    ("codec", "container", "options"),
    [("mp3", "mp3", {"write_xing": "0"}), ("aac", "adts", {}), ("libopus", "ogg", {})],
)
def test_a_loss_is_seen_in_a_file_that_states_no_length(codec, container, options):
    data = encode(Path("a"), codec, container, options=options).read_bytes()
    half = len(data) // 2
    Path("a").write_bytes(data[:half] + bytes(half * (container != "ogg")))
    assert "1 incomplete" in cli("transcribe", "a").stderr


def test_every_call_warns_and_its_result_says_so():
    path = cut(Path("music/song.wav"))
    with warnings.catch_warnings(record=True, action="default") as caught:
        songs = [torchchord.transcribe(path) for _ in range(2)]
        songs += torchchord.transcribe_many([path], beats="auto")
        songs += [torchchord.align(path, "C Am")]
    assert sum("only partly" in str(warning.message) for warning in caught) == 4
    assert all(song.warnings[0].startswith("song.wav: only partly decoded") for song in songs)


def write(**files):
    for name, labels in files.items():
        write_labels(timed(labels), name.replace("__", "/").replace("_", "."))


def test_an_unreadable_reference_in_another_format_is_an_error():
    write(ref__a_lab=TUNE, est__a_lab=TUNE, est__b_lab=TUNE)
    Path("ref/songs.csv").write_text("title,artist\nA,B\n")
    assert cli("evaluate", "ref", "est").exit_code == 0
    Path("ref/b.csv").write_text("start,end,label\n0,5,G\n5,9,Qm\n")
    result = cli("evaluate", "ref", "est")
    assert result.exit_code == 1 and "b.csv:3" in result.stderr


def test_systems_are_averaged_over_the_same_songs():
    write(ref__a_lab=TUNE, ref__b_lab=TUNE, x__a_lab=TUNE, x__b_lab=TUNE[::-1], y__a_lab=TUNE)
    systems = json.loads(cli("evaluate", "ref", "x", "y", "--json").stdout)["systems"]
    assert [system["overall"]["majmin"] for system in systems.values()] == [1, 1]
    assert systems["y"]["missing"] == ["b"]


def test_folders_pair_songs_only_where_names_tell_nothing():
    write(ref__1__full_lab=TUNE, est__1__chroma_lab=TUNE)
    assert cli("evaluate", "ref", "est").exit_code == 1
    write(ref__2__full_lab=TUNE, est__2__chroma_lab=TUNE)
    assert cli("evaluate", "ref", "est").exit_code == 0
    os.rename("est/2/chroma.lab", "est/2/other.lab")
    assert cli("evaluate", "ref", "est").stderr.count("no estimate") == 2


def test_two_label_files_of_one_song_must_agree():
    write(music__song_lab=TUNE, music__song_json=["C", "Am", "F", "G"], est__song_lab=TUNE)
    Path("music/song.txt").write_text("Some lyrics\n")
    assert cli("evaluate", "music", "est").exit_code == 0 and len(ChordDataset("music")) == 1
    write(music__song_json=["C", "Am", "Dm", "G"])
    assert "disagrees with song.json at 4 s" in cli("evaluate", "music", "est").stderr
    with pytest.raises(torchchord.InputError, match="disagrees"):
        ChordDataset("music")
    Path("ref").mkdir()
    Path("ref/song.csv").write_text("0,C\n5,G\n")
    Path("ref/song.txt").write_text("0 C\n5 F\n")
    assert "disagrees with song.txt at 5 s" in cli("evaluate", "ref", "est").stderr


def test_a_batch_carries_its_rate():
    batch = torchchord.training.collate([ChordDataset("music", sample_rate=16000)[0]])
    assert batch.to("cpu").sample_rate == 16000


def test_times_in_milliseconds_are_refused():
    Path("song.beats").write_text("".join(f"{time}\n" for time in range(0, 8000, 500)))
    result = cli("transcribe", "music/song.wav", "--beats", "song.beats")
    assert result.exit_code == 1 and "give the times in seconds" in result.stderr


def test_an_archive_in_an_archive_is_a_failed_recording():
    song = ("a.wav", Path("music/song.wav").read_bytes())
    write_tar("a.tar", [song, ("inner.zip", write_zip(Path("inner.zip"), [song]).read_bytes())])
    assert cli("transcribe", "a.tar", "--table", "t.jsonl").exit_code == 1
    assert "unpack the outer one" in table_rows(Path("t.jsonl"))["a.tar/inner.zip"]["error"]


def test_a_chart_that_fits_no_key_ends_with_status_1():
    Path("chart.txt").write_text("Cm C#m Dm Ebm Em Fm F#m Gm G#m Am Bbm Bm " * 2)
    result = cli("align", "music/song.wav", "chart.txt")
    assert result.exit_code == 1 and "fits poorly in every key" in result.stderr
