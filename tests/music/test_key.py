import io
import json
from dataclasses import replace

import jams
import mido
import numpy as np
import pytest
import torch
from support import TUNE, cli, heard, play, table_rows, timed, write_wav

import torchchord
from torchchord.chords.keys import moved_label, parse_key
from torchchord.chords.respelling import respelled
from torchchord.io import read_labels, write_labels
from torchchord.model.keys import with_keys
from torchchord.model.methods import METHODS
from torchchord.views.sheet.midi import midi_file
from torchchord.views.sheet.text import Sheet

RATE = 22050
IN_A_FLAT = ["Ab:maj", "C#:maj", "Eb:maj", "Ab:maj"]


def chords(names):
    return timed([torchchord.chords.to_harte(name) for name in names.split()])


@pytest.mark.parametrize(
    ("names", "key"),
    [
        ("C Am F G", "C major"),
        ("Am Dm E Am", "A minor"),
        ("N Dm7 G7 Cmaj7 Cmaj7 N", "C major"),
        ("Am F C G Am F G Am", "A minor"),
        ("E7 A7 E7 E7 A7 A7 E7 E7 B7 A7 E7 E7", "E major"),
        ("Gm", "G minor"),
        ("D C G D " * 4, "D major"),
        ("Am D Am D " * 4, "A minor"),
        ("A7 A7 A7 A7 D7 D7 A7 A7 E7 D7 A7 E7 " * 2, "A major"),
    ],
)
def test_the_key_of_plain_progressions_in_every_transposition(names, key):
    for semitones in range(12):
        song = with_keys(respelled(chords(names), "fixed", semitones))
        assert song.key == str(parse_key(key).moved(semitones))
        assert song.keys == ((0, song.duration, song.key),)


IN_G = ["G:maj", "E:min", "C:maj", "D:maj", "G:maj", "C:maj", "D:maj", "G:maj"]
#: 32 s in C major, and then 48 s in G major.
UP_A_FIFTH = [moved_label(label, 5, None) for label in IN_G] * 2 + IN_G * 3


@pytest.fixture(scope="module")
def modulating(tmp_path_factory):
    return write_wav(tmp_path_factory.mktemp("keys") / "a.wav", play(UP_A_FIFTH))


def names_of(song):
    return [name for *_, name in song.keys]


def test_a_change_of_key_reaches_every_kind_of_result(modulating, tmp_path):
    song = torchchord.transcribe(modulating)
    (start, change, _), (again, end, _) = song.keys
    assert names_of(song) == ["C major", "G major"] and song.key == "G major"
    assert (start, again, end) == (0, change, song.duration) and abs(change - 32) < 3
    for path in (tmp_path / "a.json", tmp_path / "a.jams"):
        write_labels(song, path)
        assert (read_labels(path).keys, read_labels(path).key) == (song.keys, song.key)
    rows = json.loads((tmp_path / "a.json").read_text())["keys"]
    assert rows[1] == {"start": change, "end": 80, "key": "G major"}
    [found] = jams.load(str(tmp_path / "a.jams")).search(namespace="key_mode")
    assert [(row.time, row.value) for row in found.data] == [(0, "C:major"), (change, "G:major")]
    cli("transcribe", modulating, "--table", tmp_path / "a.parquet")
    assert [row["keys"] for row in table_rows(tmp_path / "a.parquet").values()] == [rows]
    later = torchchord.transcribe(modulating, start=40, transpose=2)
    assert later.keys == ((40, 80, "A major"),)


def test_a_sheet_opens_in_the_first_key_and_marks_the_change(modulating):
    lines = cli("sheet", modulating).stdout.splitlines()
    assert lines[1].startswith("Key C major,")
    assert [line for line in lines if "(Key" in line] == ["(Key G major)"]
    file = mido.MidiFile(file=io.BytesIO(midi_file(Sheet("a", timed(UP_A_FIFTH)))))
    messages = list(file)
    times = np.cumsum([message.time for message in messages])
    found = [(t, m.key) for t, m in zip(times, messages, strict=True) if m.type == "key_signature"]
    assert found == [(0, "C"), (pytest.approx(32, abs=3), "G")]


@pytest.mark.parametrize(
    ("given", "names"),
    [
        ("C major", ["C major", "G major", "A major"]),
        ("G major", ["G major", "A major"]),
        ("E minor", ["E minor", "A major"]),
    ],
)
def test_a_song_opens_in_the_users_key(given, names):
    keys = (0, 2, "C major"), (2, 6, "G major"), (6, 8, "A major")
    song = with_keys(replace(timed(), keys=keys), given)
    assert (song.key, names_of(song), song.keys[-1]) == (given, names, keys[-1])


@pytest.mark.parametrize(
    "keys",
    [7, [7], [{"start": 0, "end": 2}], [{"start": 3, "end": 2, "key": "C major"}], {"a": 1}],
    ids=str,
)
def test_another_programs_keys_are_ignored(keys, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(timed().to_dict() | {"keys": keys}))
    song = read_labels(tmp_path / "a.json")
    assert song.keys == () and song.labels == TUNE


@pytest.mark.parametrize("method", [name for name in METHODS if name != "dncof"])
@torch.no_grad()
def test_the_key_and_the_beats_do_not_depend_on_the_vocabulary(method):
    sound, outs = torch.from_numpy(play(["D:min7", "G:7", "C:maj7", "A:sus4"])), []
    for vocabulary in ("majmin", "sevenths", "full"):
        model = torchchord.recognizer(method, sample_rate=RATE, vocabulary=vocabulary, beats="auto")
        outs.append(model(sound))
    for out in outs[1:]:
        for name in ("beat_scores", "beat_places", "key"):
            torch.testing.assert_close(
                getattr(out, name), getattr(outs[0], name), atol=1e-3, rtol=0
            )
        torch.testing.assert_close(
            out.key_scores[:, 0], outs[0].key_scores[:, 0], atol=1e-3, rtol=0
        )


def test_a_users_network_on_a_spectrum_gives_the_key_of_its_own_chords():
    class InA(torch.nn.Module):
        def forward(self, values):
            chords = torch.tensor([9, 2, 4, 9])[
                4 * torch.arange(values.shape[1]) // values.shape[1]
            ]
            return 9.0 * torch.eye(25)[None, chords]

    model = torchchord.Recognizer(torchchord.features.Notes(RATE), InA())
    assert model(torch.from_numpy(play())).key.tolist() == [9]


@pytest.mark.parametrize("method", ["neural", "pcr-gamma", "hmm"])
def test_a_recording_has_a_key_and_silence_has_none(method):
    assert torchchord.transcribe(play(IN_A_FLAT), RATE, method=method).key == "Ab major"
    assert torchchord.transcribe(np.zeros(RATE), RATE, method=method).key is None
    model = torchchord.recognizer(method, sample_rate=RATE)
    batch = torch.from_numpy(np.stack([play(), 0 * play()]))
    assert [song.key for song in model.transcriptions(model(batch))] == ["C major", None]


def test_spelling_and_transposing(tmp_path):
    sound = play(IN_A_FLAT)
    assert heard(torchchord.transcribe(sound, RATE)) == IN_A_FLAT
    assert heard(torchchord.transcribe(sound, RATE, spelling="key"))[1] == "Db:maj"
    moved = torchchord.transcribe(sound, RATE, transpose=-4)
    assert (heard(moved), moved.key) == (["E:maj", "A:maj", "B:maj", "E:maj"], "E major")
    file = write_wav(tmp_path / "a.wav", sound)
    printed = cli("transcribe", file, "--spelling", "key", "--transpose", -2).stdout
    assert printed.split()[2::3] == ["F#:maj", "B:maj", "C#:maj", "F#:maj"]
    for wrong in ({"spelling": "flats"}, {"transpose": 0.5}):
        with pytest.raises(torchchord.UsageError, match=next(iter(wrong))):
            torchchord.transcribe(sound, RATE, **wrong)


def test_spelling_follows_a_change_of_key():
    names = ("E G#m C#m A B E " * 3 + "Ab Db Eb Fm Bbm Ab " * 2).split()
    song = chords(" ".join(names))
    plain = timed([moved_label(label, 0, None) for label in song.labels])
    assert plain.labels != song.labels == respelled(with_keys(plain), "key", 0).labels


def test_the_users_key_sets_the_spelling():
    for key, names in (("F#", ["C#:maj", "F#:maj"]), ("Db major", ["Db:maj", "Gb:maj"])):
        song = torchchord.transcribe(play(["C#:maj", "F#:maj"]), RATE, key=key, spelling="key")
        assert song.key.startswith(key) and song.labels == names
    assert torchchord.transcribe(play(), RATE, key="b♭ minor", transpose=2).key == "C minor"
    for wrong in ("H", "c", "C dorian", 3):
        with pytest.raises(torchchord.UsageError, match="not a key"):
            torchchord.transcribe(play(), RATE, key=wrong)
