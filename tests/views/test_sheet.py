import io
from dataclasses import replace
from itertools import groupby

import mido
import numpy as np
import pytest
from support import TUNE, cli, encode, play, timed, write_wav

from torchchord import Transcription
from torchchord.chords import to_harte
from torchchord.io import read_audio, write_labels
from torchchord.io.audio.playable import playable
from torchchord.io.labels.charts import read_chart
from torchchord.views.sheet.chordpro import chordpro
from torchchord.views.sheet.midi import midi_file
from torchchord.views.sheet.text import Sheet, plain_text

EDGES = np.array([0, 0.5, 2.5, 3.5, 4.5, 6, 6.5, 10.5])
SONG = Transcription(
    np.column_stack([EDGES[:-1], EDGES[1:]]),
    ["N", "A:min", "F:maj", "G:maj/3", "C:maj", "E:7", "A:min"],
    tuning=441.2,
    beats=np.arange(21) / 2,
    bars=0.5 + 2 * np.arange(5),
)


def test_a_sheet_has_bars_under_the_key_and_the_tempo():
    assert plain_text(Sheet("song", SONG)).decode().splitlines() == [
        "song",
        "Key A minor, 4/4, 120 BPM, A = 441 Hz",
        "",
        "0:00 | (1/4) N.C. |",
        "0:00 | Am         | F  G/B | C . . E7 | Am |",
        "0:08 | Am         |",
    ]


def test_a_capo_moves_the_shapes_and_transposing_moves_the_key():
    lines = plain_text(Sheet("song", SONG, transpose=1, capo=4)).decode().splitlines()
    assert "Key Bb minor" in lines[1] and "capo 4 (shapes of F# minor)" in lines[1]
    assert lines[4] == "0:00 | F#m        | D  E/G# | A . . C#7 | F#m |"


def test_chordpro_keeps_a_title_as_text():
    lines = chordpro(Sheet("a} [G] %{key}", SONG, capo=5)).decode().splitlines()
    assert lines[:4] == ["{title: a) (G) %(key)}", "{key: Em}", "{time: 4/4}", "{tempo: 120}"]
    assert "{capo: 5}" in lines and lines[-5:] == [
        "{start_of_grid}",
        "0:00 | N.C.     | (1/4)",
        "0:00 | Em . . . | C . D/F# . | G . . B7 | Em . . . |",
        "0:08 | Em . . . |",
        "{end_of_grid}",
    ]


def test_chordpro_has_only_its_default_note_names():
    song = timed(["Eb:min", "B:maj", "Ab:min/b3", "Eb:min"])
    assert "Cb" in plain_text(Sheet("", song)).decode()
    assert "[B]0:02.0    [Abm/B]" in chordpro(Sheet("", song)).decode()


def counted(*bars):
    """Each bar is a name, its beats and their seconds; with no beats, a chord of those seconds."""
    edges = np.cumsum([0, *(max(1, beats) * seconds for _, beats, seconds in bars)])
    beats = [start + s * np.arange(n) for start, (_, n, s) in zip(edges, bars, strict=False)]
    labels = [to_harte(name) for name, *_ in bars]
    song = Transcription(np.c_[edges[:-1], edges[1:]], labels, key="C major")
    return replace(song, beats=np.concatenate(beats), bars=np.concatenate([b[:1] for b in beats]))


def test_a_sheet_marks_what_changes_and_gives_a_ring_out_no_bar(tmp_path):
    verse = [(name, 4, 0.5) for name in ["C", "F", "G", "C"]]
    faster = [(name, 3, 0.4) for name in ["E", "A", "B", "C#m"] * 4]
    song = counted(
        ("N", 0, 3), ("F", 0, 4), *verse, ("G", 2, 0.5), *verse * 3, *faster, ("C#m", 0, 6)
    )
    lines = [" ".join(line.split()) for line in plain_text(Sheet("a", song)).decode().splitlines()]
    assert lines[1] == "Key C major, 4/4, 120 BPM" and lines[3:7] == [
        "0:03.0 F",
        "0:07 | C | F | G | C |",
        "0:15 | (2/4) G |",
        "0:16 | C | F | G | C |",
    ]
    assert lines[9] == "(Key E major, 3/4, 150 BPM)" and lines[-1] == "0:54 | E | A | B | C#m |"
    text = chordpro(Sheet("a", song)).decode()
    assert "{end_of_grid}\n{key: E}\n{time: 3/4}\n{tempo: 150}\n" in text and "1+4x3+1" in text
    for data in (text.encode(), plain_text(Sheet("a", song))):
        (tmp_path / "chart").write_bytes(data)
        assert read_chart(tmp_path / "chart").labels == [x for x, _ in groupby(song.labels[1:])]


def test_a_diminished_chord_is_shown_unless_a_vocabulary_is_chosen(tmp_path):
    file = write_wav(tmp_path / "a.wav", play(["A:min", "B:hdim7", "E:maj", "C:aug"] * 2))
    assert "| Am | Bdim | E | Caug |" in cli("sheet", file, "--no-inversions").stdout
    assert "dim" not in cli("sheet", file, "--vocabulary", "majmin").stdout


def test_the_users_beats_and_words_make_the_bars(tmp_path):
    file, labels = write_wav(tmp_path / "a.wav"), tmp_path / "a.json"
    (beats := tmp_path / "a.beats").write_text("".join(f"{n} {n % 2 + 1}\n" for n in range(8)))
    write_labels(replace(timed(), beats=np.arange(8.0), bars=np.arange(0.0, 8, 2)), labels)
    write_labels(timed(), plain := tmp_path / "a.lab")
    for arguments in (
        (file, "--beats", beats),
        (file, "--labels", labels),
        (file, "--bpm", 60, "--metre", 2),
        (plain, "--beats", beats),
        (plain, "--bpm", 60, "--metre", "2/4", "--bar-at", "0:04"),
    ):
        lines = cli("sheet", *arguments, "--key", "Am").stdout.splitlines()
        assert lines[1].startswith("Key A minor, 2/4, 60 BPM")
        assert lines[3:] == ["0:00 | C | Am | F | G |"]
    assert cli("sheet", plain, "--metre", 3).exit_code == 2


@pytest.mark.parametrize(("codec", "container"), [("mp3", "mp3"), ("libopus", "ogg")])
def test_the_title_comes_from_the_tags(codec, container, tmp_path):
    file = encode(tmp_path / "a", codec, container, tags={"title": "Été {1}", "artist": "We\n2"})
    assert cli("sheet", file).stdout.startswith("Été {1} (We\\n2)\n")
    assert cli("sheet", file, "--format", "chordpro").stdout.startswith(
        "{title: Été (1)}\n{artist: "
    )


@pytest.mark.parametrize("beats", ["steady", "uneven", "none"])
def test_midi_sounds_each_chord_at_its_time_and_has_the_bars(beats):
    wobble = 0.04 * np.sin(np.arange(21)) ** 2 * (beats == "uneven")
    song = replace(SONG, beats=SONG.beats + wobble, bars=(SONG.beats + wobble)[1::4])
    song = replace(song, beats=None, bars=None) if beats == "none" else song
    file = mido.MidiFile(file=io.BytesIO(midi_file(Sheet("Été ♫", song, 2, 3))), charset="utf-8")
    now, struck, down = 0.0, {}, set()
    for message in file:
        now += message.time
        if message.type == "note_on":
            assert message.note not in down
            struck.setdefault(round(now, 2), []).append(message.note % 12)
            down.add(message.note)
        elif message.type == "note_off":
            down.remove(message.note)
    assert list(struck) == EDGES[1:-1].tolist() and not down and now == pytest.approx(10.5, 1e-3)
    assert struck[3.5][0] == 1 and set(struck[3.5]) == {9, 1, 4}
    metres = [m.numerator for m in file.tracks[0] if m.type == "time_signature"]
    assert metres == ([] if beats == "none" else [1, 4]) and file.tracks[0].name == "Été ♫"


def test_the_command_on_a_recording_and_on_labels(tmp_path):
    file = write_wav(tmp_path / "a.wav", play(TUNE * 2))
    lines = cli("sheet", file).stdout.splitlines()
    assert lines[1].startswith("Key C major, 4/4, 120 BPM")
    assert lines[3:] == ["0:00 | C | Am | F | G |", f"{lines[4][:4]} | C | Am | F | G |"]
    write_labels(timed(["Ab:maj", "C#:maj7", "Eb:7"]), labels := tmp_path / "a.lab")
    alone = cli("sheet", labels).stdout.splitlines()
    assert alone[1:] == ["Key Ab major", "", "0:00.0 Ab    0:02.0 Dbmaj7    0:04.0 Eb7"]
    given = cli("sheet", file, "--labels", labels).stdout.splitlines()
    assert given[3].replace(" ", "") == "0:00|Ab|Dbmaj7|Eb7|"
    for name, start in (("a.cho", b"{title"), ("a.mid", b"MThd"), ("a.txt", b"a.lab")):
        assert cli("sheet", labels, "-o", tmp_path / name).exit_code == 0
        assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("sheet a.txt -o a.txt", "overwritten"),
        ("sheet a.wav -o a.pdf", "end the name"),
        ("sheet a.wav --format midi", "needs -o"),
        ("sheet a.txt --labels a.txt", "goes with a recording"),
        ("page a.txt", "needs the recording"),
        ("page a.wav -o a.wav", "end the name"),
    ],
)
def test_wrong_usage_is_named_and_loses_nothing(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wav(tmp_path / "a.wav")
    (tmp_path / "a.txt").write_text("0 1 C\n")
    run = cli(*arguments.split())
    assert run.exit_code == 2 and cause in run.stderr
    assert (tmp_path / "a.txt").read_text() == "0 1 C\n"


@pytest.mark.parametrize(
    ("codec", "container", "rate", "kept"),
    [
        ("mp3", "mp3", 48000, True),
        ("aac", "mp4", 48000, False),
        ("alac", "ipod", 48000, False),
        ("pcm_s24be", "aiff", 96000, False),
        ("ac3", "ac3", 32000, False),
    ],
)
def test_audio_is_kept_or_converted_without_moving_in_time(codec, container, rate, kept, tmp_path):
    source = encode(tmp_path / "in", codec, container, rate, "stereo")
    data = playable(source, 8, whole=True)
    assert source.read_bytes().endswith(data) == kept
    (tmp_path / "out").write_bytes(data)
    before, after = (read_audio(tmp_path / n, sample_rate=8000)[0][:60000] for n in ("in", "out"))
    assert np.corrcoef(before, after)[0, 1] > 0.99 and 0.9 < after.std() / before.std() < 1.1


def test_midi_takes_beats_that_are_longer_than_a_file_can_state():
    song = replace(timed(["C:maj"], 9000), beats=2000.0 * np.arange(4), bars=np.r_[0, 4000.0])
    assert mido.MidiFile(file=io.BytesIO(midi_file(Sheet("", song)))).length == pytest.approx(9000)
