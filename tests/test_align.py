import json

import numpy as np
import pytest
from support import cli, play, write_wav

from torchchord import InputError, InputWarning, UsageError, align

RATE = 22050
PLAYED = {"C:maj": 1.3, "A:min7": 2.1, "D:7(9)": 0.7, "B:hdim7": 1.6, "G:maj/3": 2.2, "G:maj": 1.5}
NAMES = ["C", "Am7", "D9", "Bm7b5", "G/B", "G"]
SOUND = np.concatenate([play([label], seconds) for label, seconds in PLAYED.items()])
ENDS = np.cumsum([*PLAYED.values()])

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")


def test_exactly_the_charts_chords_at_their_times():
    song = align(SOUND, NAMES, RATE)
    assert song.labels == ["C", *list(PLAYED)[1:-1], "G"] and song.transpose == 0
    np.testing.assert_allclose(song.intervals[:, 1], ENDS, atol=0.1)
    assert song.intervals[0, 0] == 0 and ((song.confidences > 0) & (song.confidences <= 1)).all()


def test_silence_and_an_intro_are_outside_the_chart():
    song = align(np.r_[play(["N", "F#:maj"]), SOUND, play(["N"])], " | ".join(NAMES), RATE)
    assert song.labels[0] == song.labels[-1] == "N" and len(song) == 8
    np.testing.assert_allclose(song.intervals[:-1, 1], 4 + np.r_[0, ENDS], atol=0.15)
    assert 0.4 < song.fit < align(SOUND, NAMES, RATE).fit


@pytest.mark.parametrize("seconds", [2, 2.02, 2.04, 2.06, 2.08])
def test_a_chord_ends_on_time_wherever_in_a_frame_silence_starts(seconds):
    song = align(play(["C:maj", "G:maj", "N"], seconds), ["C", "G"], RATE)
    assert song.labels == ["C", "G", "N"]
    assert song.intervals[2, 0] == pytest.approx(2 * seconds, abs=0.15)


def test_a_repeated_chord_shares_its_time():
    song = align(play(["C:maj", "G:maj"]), ["N", "C", "C", "G"], RATE)
    assert song.labels == ["N", "C", "C", "G"]
    assert np.ptp(np.diff(song.intervals[1:3])) < 1e-9


def test_another_key_is_found_unless_one_is_given():
    shapes = ["A", "F#m7", "B9", "G#m7b5", "E/G#", "E"]
    for transpose in ("auto", 3):
        song = align(SOUND, shapes, RATE, transpose=transpose)
        assert song.transpose == 3 and song.labels[1:3] == ["A:min7", "D:7(9)"]
    with pytest.warns(InputWarning, match=r"moved by \+3"):
        assert align(SOUND, shapes, RATE).labels == song.labels
    with pytest.warns(InputWarning, match="fits poorly"):
        assert align(SOUND, shapes, RATE, transpose=0).fit < 0.2


def test_a_chart_a_fifth_away_is_moved_although_it_half_fits():
    sound, chart = play(["C:maj", "G:maj", "C:maj", "G:maj", "C:maj"]), "G D G D G"
    with pytest.warns(InputWarning, match=r"moved by \+5"):
        assert align(sound, chart, 22050).labels == [*"CGCGC"]


@pytest.mark.parametrize(
    ("chords", "error"),
    [([], UsageError), (["C", 3], UsageError), (7, UsageError), (["Hm"], UsageError),
     (["C", "G"] * 999, UsageError), ("lost.cho", InputError)],
)  # fmt: skip
def test_wrong_charts(chords, error):
    with pytest.raises(error):
        align(SOUND, chords, RATE)


def test_too_many_chords_are_refused_before_the_analysis(monkeypatch, tmp_path):
    monkeypatch.delattr("torchchord.runtime.alignment.process_recording")
    with pytest.raises(UsageError, match=r"400 chords .* limit for 8.0 s is 345"):
        align(write_wav(tmp_path / "a.wav"), ["C", "G"] * 200)
    with pytest.raises(UsageError, match=r"1100 chords .* limit for 3600.0 s is 1031"):
        align(np.zeros(3600 * 2000, np.float32), ["C", "G"] * 550, 2000)


def test_too_many_chords_are_refused_where_no_length_is_stated(monkeypatch):
    monkeypatch.setattr("torchchord.runtime.alignment.confirmed_seconds", lambda source: None)
    with pytest.raises(UsageError, match=r"1000 chords .* limit for 9.4 s is 40\d"):
        align(SOUND, ["C", "G"] * 500, RATE)


def test_the_command_follows_a_sheets_capo(tmp_path):
    sound, chart = write_wav(tmp_path / "a.wav"), tmp_path / "a.cho"
    cli("sheet", sound, "--capo", 3, "-o", chart)
    result = cli("align", sound, chart, "--format", "json")
    assert "read 4 chords, with capo 3" in result.stderr
    assert "moved by +3 semitones" in result.stderr
    segments = json.loads(result.stdout)["segments"]
    assert [segment["label"] for segment in segments] == ["C", "A:min", "F", "G"]
    assert cli("align", sound, chart, "-o", chart, "--format", "lab").exit_code == 2
