import contextlib
import json
import random
import warnings

import jams
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchchord import InputError, InputWarning, Transcription
from torchchord.io import read_boundaries, read_chroma, read_dictionary, read_labels, write_labels
from torchchord.io.text import decode_text

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")

CLEAN = "0.0\t1.5\tC:maj\n1.5\t3.25\tF#:min7(9,11)\n3.25\t61.5\tN\n"
ROWS = [(0, 1.5, "C:maj"), (1.5, 3.25, "F#:min7(9,11)"), (3.25, 61.5, "N")]
CHROMA = '"a, b.wav",0.0,' + ",".join(f"{v}.5" for v in range(24)) + "\n,0.05" + ",1" * 24 + "\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-32")),
        *(("\ufeff" + CLEAN).encode(e) for e in ("utf-16-be", "utf-32-be")),
        ("Déjà vu\n\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\t\t\n", " # note\n")),
        *(CLEAN.replace("\t", mark) for mark in (" ", ",", ", ", ";", " | ", "\xa0")),
        *(CLEAN.replace(".", ",").replace("\t", mark) for mark in ("\t", " ", ";")),
        CLEAN.replace("\t", " ", 1),
        CLEAN.replace("61.5", "1:01.5").replace("3.25", "325e-2"),
        CLEAN.replace("1.5\tC", "1.5001\tC"),
        "0\t0\tN\n" + CLEAN,
        "Take 2\n" + CLEAN,
        "".join(reversed(CLEAN.splitlines(True))),
        "Song 2\nChord;Start (ms);Duration (ms)\n"
        'C:maj;0;1500\n"F#:min7(9,11)";1500;1750\nN;3250;58250',
        ',start,end,label\n0,0,"1,5",C:maj\n1,"1,5","3,25","F#:min7(9,11)"\n2,"3,25","61,5",N.C.',
        "0 C:maj\n1.5 F#:min7(9,11)\n3.25 N\n61.5 N",
        json.dumps(ROWS),
    ],
)
def test_labels_as_people_save_them(content, save):
    assert list(read_labels(save(content))) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1 C\n1 2 Cfoo", r"file.txt:2: 'Cfoo' is not a chord"),
        ("0 1 C\n3 2 G", "file.txt:2: it ends at 2, before"),
        ("0 2 C\n1 3 G", "file.txt:2: it starts at 1, inside"),
        ("0 1 C\n1 nan G", "file.txt:2: the end 'nan' is not a time"),
        ("0.O 1 C\n1 2 G", "file.txt:1: the start"),
        ("#REF!,1,C\n1,2,G", "file.txt:1: the start '#REF!'"),
        ("0 1 C\n1 2", "file.txt:2: the label is missing"),
        ("0,0,1,5,C", "file.txt:1: more fields than expected"),
        ("0 C\n1 G", "file.txt:2: the last chord has no end"),
        ("0 9e9 C", "limit of 24 hours"),
        ("", "no chords found"),
        ('{"segments": [}', "file.txt:1: not valid JSON"),
        ('{"format_version": 2, "segments": []}', "newer format"),
        ('{"annotations": []}', "no chord annotation"),
    ],
)
def test_bad_labels_are_refused_with_file_line_and_cause(content, message, save):
    with pytest.raises(InputError, match=message):
        read_labels(save(content))


def test_short_texts_full_of_symbols_keep_every_character():
    generator = random.Random(0)
    western = "C Am7 Eø7 C° N.C. | 1.5 # Déjà ½ “x” ¿ … \t \n coding:cp1252".split(" ")
    for _ in range(500):
        words = western + generator.choice([[], "B♭/D F♯m CΔ7 日本語 Привет".split()])
        text = " ".join(generator.choices(words, k=generator.randint(1, 6)))
        legacy = ["cp1252"] * (words == western)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", *legacy):
            assert decode_text(text.encode(encoding), "name") == text, encoding


@pytest.mark.parametrize("content", [CLEAN.encode("utf-16-le"), "# 、\n0 1 C".encode("shift-jis")])
def test_another_encoding_is_refused_with_the_remedy(content, save):
    with pytest.raises(InputError, match=r"file.txt: .* save it as UTF-8"):
        read_labels(save(content))


def test_a_gap_is_no_chord_and_lost_times_are_unknown(save):
    assert read_labels(save("0 1 C\n2 3 G")).labels == ["C", "N", "G"]
    with pytest.warns(InputWarning, match="from 4 to 9"):
        song = read_labels(save("0 4 C\n4 2 D\n2 0 E\n0 9 F\n9 10 G"))
    assert list(song) == [(0, 4, "C"), (4, 9, "X"), (9, 10, "G")]


@pytest.mark.parametrize("suffix", ["lab", "csv", "json", "jams"])
def test_every_format_reads_back(suffix, tmp_path, save):
    song, path = read_labels(save(CLEAN)), tmp_path / f"a.{suffix}"
    write_labels(Transcription(song.intervals, song.labels, np.array([0.5, 0.25, 1])), path)
    assert list(back := read_labels(path)) == ROWS
    assert (
        back.confidences is None if suffix == "lab" else back.confidences.tolist() == [0.5, 0.25, 1]
    )
    if suffix == "jams":
        with warnings.catch_warnings(action="ignore"):
            assert jams.load(str(path), validate=True).annotations[0].data[1].value == ROWS[1][2]


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n1.25\n2\n",
        "0,5\n1,25\n2\n",
        "0.5\t1\n1.25\t2\n2.0\t3\n",
        "time,beat\n0.5,4\n1.25,1\n2,2\n",
        "beat;time (ms)\n1;500\n2;1250\n3;2000\n",
        "0.5 1.25 verse\n1.25 2 chorus\n",
        '[[0.5, 1.25, "C"], [1.25, 2, "G"]]',
    ],
)
def test_beats_and_segments_as_people_save_them(content, save):
    assert read_boundaries(save(content)).tolist() == [0.5, 1.25, 2]


def test_beats_that_are_ambiguous_or_out_of_order_are_refused(save):
    with pytest.raises(InputError, match=r"file.txt:1: '1,1' may be one number or two"):
        read_boundaries(save("1,1\n2,2\n"))
    with pytest.raises(InputError, match=r"file.txt:3: this time is earlier"):
        read_boundaries(save("1\n2\n1.5\n"))


@pytest.mark.parametrize(
    "content",
    [
        CHROMA,
        CHROMA.encode("utf-16"),
        CHROMA.replace(",", ";").replace(".", ","),
        "time,bass\n" + CHROMA,
    ],
)
def test_chroma_comes_treble_first_from_c(content, save):
    frames = read_chroma(save(content))
    order = [*range(15, 24), 12, 13, 14, *range(3, 12), 0, 1, 2]
    assert frames.values[0, 0].tolist() == [value + 0.5 for value in order]
    assert frames.hop == 0.05 and frames.edges[0, 0] == 0


@pytest.mark.parametrize(
    "row", [",0.1" + ",1" * 23, ",0.1" + ",nan" * 24, ",0.01" + ",1" * 24, ",0.1" + ",1" * 25]
)
def test_a_bad_chroma_row_is_refused_by_line(row, save):
    with pytest.raises(InputError, match=r"file.txt:3: "):
        read_chroma(save(CHROMA + row))


def test_a_row_of_totals_is_no_frame(save):
    with pytest.raises(InputError, match=r"file.txt:4: the rows of a second recording"):
        read_chroma(save(CHROMA + ",0.1" + ",1" * 24 + "\nTotal,0.3" + ",9" * 24))


def test_a_dictionary_takes_qualities_and_chords(save):
    labels = read_dictionary(save("chord\n# power chords\n(1,5)\nAm, Db7 # two more\n"))
    assert labels[0] == "C:(1,5)" and labels[12:] == ("A:min", "C#:7", "N")
    with pytest.raises(InputError, match=r"file.txt:2: 'majr'"):
        read_dictionary(save("min\nmajr"))
    many = "\n".join(f"(1,{a},{b})" for a in range(2, 13) for b in range(2, 13))
    with pytest.raises(InputError, match="limit of 1000"):
        read_dictionary(save(many))


PIECES = [
    *'0123456789.,;:\t\n "#()-/e[]{}*',
    "C",
    "maj",
    "N",
    "start",
    "end",
    "label",
    "1e999",
    "\n0 1 ",
]
json_values = st.recursive(
    st.none() | st.floats() | st.integers() | st.sampled_from(["C", "chord", "1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from("segments annotations namespace data time end value".split()), inner
        )
    ),
)


@pytest.mark.parametrize("reader", [read_labels, read_boundaries, read_chroma, read_dictionary])
@settings(max_examples=300)
@given(
    st.binary()
    | st.one_of(
        st.text(),
        st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
        json_values.map(json.dumps),
    ).map(str.encode)
)
def test_any_input_gives_a_result_or_our_own_error(tmp_path_factory, reader, content):
    path = tmp_path_factory.getbasetemp() / "arbitrary.txt"
    path.write_bytes(content)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert reader(path) is not None
