"""Cropping a song, and writing it as names or numerals."""

from dataclasses import replace

import numpy as np
import pytest
from support import cli, timed

from torchchord import UsageError
from torchchord.io import write_labels


def on_beats(names, keys):
    """A name for each beat of half a second, in 4/4."""
    beats = np.arange(len(names.split())) / 2
    return replace(timed(names.split(), 0.5), beats=beats, bars=beats[::4], keys=keys)


SONG = on_beats(
    "Am Am Am Am  F F F F  C C G G  Am Am Am E7  Bm Bm Bm Bm  G G A A",
    ((0, 8, "A minor"), (8, 12, "B minor")),
)


def test_numerals_follow_the_local_key():
    assert SONG.to_text() == "Am F C G Am E7 Bm G A"
    assert SONG.to_text(by="bar") == "Am | F | C G | Am . . E7 | Bm | G A"
    assert SONG.to_text("roman", "bar") == "i | bVI | bIII bVII | i . . V7 | i | bVI bVII"


def test_each_quality_has_its_numeral():
    names = "Eb Ebmaj7 Fm7 Bb7/D Ddim Dm7b5 Adim7 Ebaug Bbsus4 Abm CmMaj7 Db Eb5 N X Eb/Bb"
    numerals = "I Imaj7 ii7 V7/7 vii° viiø7 #iv°7 I+ Vsus4 iv vi(maj7) bVII I5 N.C. ? I/5"
    assert replace(timed(names.split()), key="Eb major").to_text("roman") == numerals


def test_names_are_spelled_for_the_key_and_silence_at_the_ends_is_left_out():
    song = replace(timed(["N", "Ab:maj", "C#:maj", "N"]), key="Ab major")
    assert song.to_text() == "Ab Db" and song.chord_share == 0.5
    no_pulse = replace(song, beats=np.zeros(0), bars=np.zeros(0))
    assert no_pulse.to_text(by="bar") == "Ab Db" and timed(["N"]).to_text("roman") == ""


def test_a_crop_keeps_beats_bars_and_keys():
    part = replace(SONG, confidence=0.9).crop(7, 11.25)
    assert part.intervals[[0, -1]].tolist() == [[7, 7.5], [11, 11.25]]
    assert part.beats.tolist() == np.arange(7, 11.5, 0.5).tolist() and part.bars.tolist() == [8, 10]
    assert part.keys == ((7, 8, "A minor"), (8, 11.25, "B minor")) and part.key == "B minor"
    assert (part.tempo, part.metre, part.confidence) == (120, 4, 0.9)
    assert part.to_text("roman", "bar") == "i V7 | i | bVI . bVII"
    empty = part.crop(20, 30)
    assert (len(empty), empty.chord_share, empty.confidence, empty.key) == (0, 0, 0, None)
    assert empty.to_text("roman", "bar") == ""


@pytest.mark.parametrize(
    "call",
    [
        lambda: SONG.crop(3, 2),
        lambda: SONG.crop("1", 2),
        lambda: SONG.to_text("nashville"),
        lambda: SONG.to_text(by="beat"),
        lambda: timed().to_text(by="bar"),
        lambda: timed().to_text("roman"),
    ],
)
def test_wrong_usage(call):
    with pytest.raises(UsageError):
        call()


def test_a_sheet_in_numerals_is_the_same_in_any_key(tmp_path):
    write_labels(SONG, path := tmp_path / "a.json")
    for flags in ([], ["--capo", 3], ["--transpose", 1]):
        lines = cli("sheet", path, "--numerals", *flags).stdout.splitlines()
        assert " ".join(lines[3].split()) == "0:00 | i | bVI | bIII bVII | i . . V7 |"
        assert " ".join(lines[5].split()) == "0:08 | i | bVI bVII |"
    assert cli("sheet", path, "--numerals", "--format", "chordpro").exit_code == 2
