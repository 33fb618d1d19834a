import pytest
from support import cli, timed

from torchchord import InputError
from torchchord.io import read_labels, write_labels
from torchchord.io.labels.charts import read_chart

CHORDS = ["C", "A:min7", "F:maj/3", "G:7(b9)"]
FORMS = {
    "names": "C Am7 F/A G7(b9)",
    "Harte": "C\nA:min7\nF:maj/3\nG:7(b9)\n",
    "sung": "C (let ring)\nAh, Go\nAm7 F/A\nDo Do Do\nG7b9",
    "commas": "C, Am7, F/A; G7b9",
    "dashes": "Intro: C - Am7-F/A - G7b9",
    "bars": "# mine\nKey: Am\nTuning: E A D G B E\n|C . . . | % |Am7 / / /|F/A (G7b9)|",
    "ChordPro": "{title: A}\n{c: Em}\n[V1]\n[C]A [Am7]day[*rit.] in [F/A]life [G7b9]",
    "grid": "{start_of_grid 4x2}\n| C . | Am7 . |\n| F/A G7b9 |.\n{eog}\n{sot}\nE A\n{eot}",
    "lyrics": "Am7 x02010\n[Verse]\nC  Am7\nA day I am in\ne|--0--2---|\n F/A G7b9\nAm I a fool",
}


@pytest.fixture
def read(tmp_path):
    def run(text):
        (tmp_path / "chart").write_text(text)
        return read_chart(tmp_path / "chart")

    return run


@pytest.mark.parametrize("form", FORMS)
def test_a_chart_as_people_write_it(form, read):
    assert read(FORMS[form]) == (CHORDS, 0)


@pytest.mark.parametrize(
    ("text", "chords"),
    [
        ("C G x3\nF", "C G C G C G F"),
        ("F |: C | G :| D", "F C G C G D"),
        ("|: C | G :| (3x)", "C G C G C G"),
        ("[D]a\n{soc}\n[C]b [G]c\n{eoc}\n[F]d\n{chorus}", "D C G F C G"),
        ("C C N.C. C", "C N C"),
    ],
)
def test_repeats_are_written_out(text, chords, read):
    assert read(text).labels == chords.split()


def test_a_capo_and_a_repeat_that_cannot_be_followed(read):
    assert read("Capo on fret 3\nC G").capo == read("{capo: 3}\n[C]").capo == 3
    with pytest.warns(match="chart:2: the repeat 'x2' is not followed"):
        read("C G\n[Chorus] x2")


@pytest.mark.parametrize(
    "text", ["C G\nC Hm G", "C G\nH7 E", "[C]a\nb [Gmm]c [D]", "C\nC G7q F", "C\n| C | x | y |"]
)
def test_no_chord_is_dropped_in_silence(text, read):
    with pytest.raises(InputError, match=r"chart:2: .* is not a chord"):
        read(text)


@pytest.mark.parametrize("suffix", ["txt", "cho"])
@pytest.mark.parametrize("source", ["song0.wav", "song0.lab"])
def test_our_own_sheets(suffix, source, labelled, tmp_path):
    cli("sheet", labelled / source, "--capo", 5, "-o", path := tmp_path / f"A.{suffix}")
    assert read_chart(path) == (["G", "E:min", "C", "D", "A:min", "B:min", "F"], 5)
    with pytest.raises(InputError, match="torchchord align"):
        read_labels(path)


def test_label_files_serve_and_are_written_in_harte(tmp_path):
    write_labels(timed(["Am", "Am", "G/B"]), tmp_path / "a.lab")
    assert (tmp_path / "a.lab").read_text().split()[2::3] == ["A:min", "A:min", "G:maj/3"]
    assert read_chart(tmp_path / "a.lab").labels == ["A:min", "G:maj/3"]
