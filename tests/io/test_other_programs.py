"""Label and beat files as other programs write them."""

import json
import random
import warnings

import mir_eval
import numpy as np
import pytest
from support import cli, play, write_wav

import torchchord
from torchchord import InputError, InputWarning
from torchchord.chords.spelling import to_harte
from torchchord.io import read_boundaries, read_chroma, read_labels
from torchchord.training import ChordDataset

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")

ROWS = [(0.5, 2, "D:min"), (2, 3.5, "G:7"), (3.5, 6, "C:maj")]


def rows(pattern, source=ROWS):
    return "".join(
        pattern.format(s=s, e=e, d=e - s, c=c, i=i) + "\n" for i, (s, e, c) in enumerate(source)
    )


def layer(points, rate=8000):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE sonic-visualiser>\n<sv><data>\n'
        f'<model id="4" sampleRate="{rate}" dataset="3"/>\n<dataset id="3">\n{points}</dataset>'
        "</data></sv>"
    )


def jams(**annotations):
    listed = [{"namespace": name, "data": data} for name, data in annotations.items()]
    return json.dumps({"annotations": listed})


SAMPLES = [(int(s * 8000), int(e * 8000), c) for s, e, c in ROWS]
OBSERVED = [{"time": s, "duration": e - s, "value": c} for s, e, c in ROWS]
OLD = [{"start": {"value": s}, "end": {"value": e}, "label": {"value": c}} for s, e, c in ROWS]
NAMES = ['"a, b.wav"', "01 take.flac", '"#1 hit.mp3"', '"no # here; (live).ogg"', '"100%.wav"']
FORMS = {
    **{f"annotator {name}": name + rows(',{s},"{c}"') + ',6,"N"' for name in NAMES},
    "annotator, durations": '"a.wav"' + rows(',{s},{d},"{c}"'),
    "annotator, ends": '"a.wav"' + rows(',{s},{e},"{c}"'),
    "annotator, values": '"a.wav"' + rows(',{s},{d},0.25,"{c}"'),
    "annotator, tabs": "01 a.wav" + rows("\t{s}\t{c}") + "\t6\tN",
    "a name on every row": rows("a.wav,{s},{e},{c}"),
    "audacity points": rows("{s}\t{s}\t{c}") + "6\t6\tN",
    "audacity points and regions": "0.5\t0.5\tDm\n" + rows("{s}\t{e}\t{c}", ROWS[1:]),
    "audacity spectral": rows("{s}\t{e}\t{c}\n\\\t-1.000000\t880.000000"),
    "audacity dragged": "0.5\t2.03125\tDm\n1.96875\t3.515625\tG7\n3.484375\t6\tC:maj",
    "visualiser regions": rows("{s},{i},{d},{c}"),
    "visualiser header": "TIME,VALUE,DURATION,LABEL\n" + rows("{s},{i},{d},{c}"),
    "visualiser instants": "TIME,LABEL\n" + rows("{s},{c}") + "6,N",
    "layer of regions": layer(rows('<point frame="{s}" duration="{d}" label="{c}"/>', SAMPLES)),
    "layer of instants": layer(
        rows('<point frame="{s}" label="{c}"/>', [*SAMPLES, (48000, 0, "N")])
    ),
    "numbered rows": rows("{i}\t{s}\t{e}\t{c}"),
    "durations": rows("{s} {d} {c}"),
    "old jams": json.dumps({"file_metadata": {}, "chord": [{"data": OLD}]}),
    "version as float": json.dumps({"format_version": 1.0, "segments": ROWS}),
    "starts and a duration": json.dumps({"duration": 6, "chords": [[s, c] for s, _, c in ROWS]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_chords_and_their_boundaries(form, save):
    path = save(FORMS[form])
    assert list(read_labels(path)) == ROWS
    expected = [0.5, 2, 3.5, 6][: 3 if form == "starts and a duration" else 4]
    np.testing.assert_allclose(read_boundaries(path), expected, atol=0.04 * ("dragged" in form))


@pytest.mark.parametrize(
    "content",
    [
        '"a.wav",0.5\n,1.25\n,2\n',
        '"a.wav",0.5,"1"\n,1.25,"2"\n,2,"3"\n',
        '"a.wav",0.5,"80.0 bpm"\n,1.25,"80.0 bpm"\n,2\n',
        "0.5\t0.5\t\n\\\t0\t99\n1.25\t1.25\t1\n2\t2\tx\n",
        jams(
            chord=OBSERVED, beat=[{"time": t, "duration": 0.7, "value": 1} for t in (0.5, 1.25, 2)]
        ),
        jams(beat={"time": [0.5, 1.25, 2], "value": [None] * 3}),
        json.dumps({"beat": [{"data": [{"time": {"value": t}} for t in (0.5, 1.25, 2)]}]}),
        layer("".join(f'<point frame="{n}" label="1.1"/>' for n in (2, 5, 8)), rate=4),
    ],
)
def test_beats(content, save):
    assert read_boundaries(save(content), unit="beats").tolist() == [0.5, 1.25, 2]


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_labels, "\t2.0\tG\n2.0\t4.0\tC", ":1: the start is missing"),
        (read_labels, "n/a C\n1 G\n2 N", ":1: the start 'n/a'"),
        (read_labels, "x 0.5 1.0 C\n1 2 G", ":1: the start 'x'"),
        (read_labels, "zero 1 C\n1 2 G", ":1: the start 'zero'"),
        (read_labels, "0,1,C\nstart,end,label\n1,2,G", ":1: this row of data stands above"),
        (read_labels, '"a.wav",0,C\n,1,N\n"b.wav",2,G', ":3: the rows of a second recording"),
        (read_labels, "time,value,duration,label\n0,1,2,", ":2: the label is missing"),
        (read_labels, "0 0 C\n2 2 G", ":2: the last chord has no end"),
        (read_labels, jams(chord={"time": [0, 1], "value": ["N"]}), ": .* differ in length"),
        (read_labels, '{"format_version": "x", "segments": []}', ": 'x' is no format_version"),
        (read_labels, layer('<point frame="x" label="C"/>'), ":6: the frame 'x'"),
        (read_labels, layer('<point frame="0" label="C"/>', ""), ": .* no sampleRate"),
        (read_labels, layer("<point"), ":6: not valid XML"),
        (read_labels, '<!DOCTYPE sv [<!ENTITY a "b">]><sv>&a;</sv>', ": XML that declares"),
        (read_labels, "<sv>" * 40, ":1: nested past the limit"),
        (read_boundaries, "n/a\t1\n1.02\t2", ":1: the start 'n/a'"),
        (read_boundaries, "O.5\n1.0", ":1: the start 'O.5'"),
        (read_boundaries, "0.5\t1\n\t2\n2.5\t3", ":2: the start is missing"),
        (read_chroma, "x" + ",1" * 24 + "\n0.1" + ",1" * 24, ":1: the start 'x'"),
        (read_chroma, "0" + ",nan" * 24 + "\n0.1" + ",1" * 24, ":1: "),
    ],
)
def test_what_looks_like_data_is_refused_not_skipped(reader, content, message, save):
    with pytest.raises(InputError, match="file.txt" + message):
        reader(save(content))


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_labels, "0 0 G\n0 1 C", ":1: G at 0 s has no time of its own"),
        (read_labels, "0 2 C\n1 1 G\n2 3 F\n2 3 F", ":2: G at 1 s .* like 1 more"),
        (read_labels, "Tempo 92.5\n1 2 G", ":1: 'Tempo 92.5' is taken for a title"),
        (read_boundaries, "Take 2\n0.5 1", ":1: 'Take 2' is taken for a title"),
        (read_boundaries, "1\n1\n2", ": the time 1 is there twice"),
    ],
)
def test_what_is_left_out_is_named(reader, content, message, save):
    with pytest.warns(InputWarning, match="file.txt" + message):
        reader(save(content))


def spoiled(table, generator):
    """The rows, one of them with the kind of slip that people and programs make."""
    table = [list(map(str, fields)) for fields in table]
    fields = table[generator.choice([0, 0, generator.randrange(len(table))])]
    column = generator.randrange(min(len(fields), 3))
    slips = ["n/a", "NaN", "#REF!", "?", "x" + fields[column], fields[column] + "x", "1.2.3"]
    match generator.randrange(5):
        case 0:
            fields.insert(0, generator.choice(['"a.wav"', "song", "1a"]))
        case 1 if len(fields) > 1:
            fields[column] = generator.choice(["", "word"])
        case 2:
            table.append(table[-1])
        case _:
            fields[column] = generator.choice(slips)
    return table


@pytest.mark.parametrize(
    ("reader", "row", "count"),
    [
        (read_labels, lambda t, i: [t, t + 0.75, "CG"[i % 2]], len),
        (lambda path: read_labels(path, duration=99), lambda t, i: [t, "CG"[i % 2]], len),
        (read_boundaries, lambda t, i: [t], len),
        (read_boundaries, lambda t, i: [t, i % 4 + 1], len),
        (read_boundaries, lambda t, i: [t, t + 0.75, "verse"], len),
        (read_chroma, lambda t, i: [t, *[0.5] * 24], lambda frames: int(frames.lengths)),
    ],
)
def test_no_reader_returns_fewer_rows_without_a_word(reader, row, count, save):
    generator, read = random.Random(0), 0
    for _ in range(300):
        table = [row(0.25 + 0.75 * index, index) for index in range(generator.randint(2, 6))]
        table = spoiled(table, generator) if generator.random() < 0.9 else table
        separator = generator.choice("\t,; ")
        text = "\n".join(separator.join(map(str, fields)) for fields in table)
        text = generator.choice(["", "", "My song\n", "# note\n"]) + text
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found = count(reader(save(text)))
            except InputError:
                continue
        read += 1
        assert caught or found >= len(table), text
    assert read > 20


@pytest.mark.parametrize(
    ("symbol", "label"),
    [
        ("C^7", "C:maj7"),
        ("F^", "F:maj7"),
        ("Bb^9", "Bb:maj7(9)"),
        ("C-^7", "C:minmaj7"),
        ("D^7#11", "D:maj7(#11)"),
        ("Eh7", "E:hdim7"),
        ("F#h", "F#:hdim7"),
        ("G7alt", "G:7(b9,#9,#11,b13)"),
        ("Galt/B", "G:7(b9,#9,#11,b13)/3"),
        ("A7b9sus", "A:sus4(b7,b9)"),
        ("Co^7", "C:dim(7)"),
        ("Ebj7", "Eb:maj7"),
    ],
)
def test_jazz_symbols(symbol, label):
    assert to_harte(symbol) == label
    mir_eval.chord.validate_chord_label(label)


def test_a_last_chord_without_an_end_lasts_as_long_as_the_recording(save, tmp_path):
    starts, whole = save("0 C\n2 Am\n4 F\n6 G", "a.lab"), save("0 6 C\n6 8 G", "whole.txt")
    assert list(read_labels(starts, duration=7.5))[-1] == (6, 7.5, "G")
    write_wav(tmp_path / "a.wav")
    assert list(ChordDataset(tmp_path, sample_rate=22050)[0].truth)[-1] == (6, 8, "G")
    with warnings.catch_warnings(action="always"):
        for pair, warned in (((whole, starts), False), ((starts, whole), True)):
            result = cli("evaluate", *pair, "--json")
            assert json.loads(result.stdout)["overall"]["majmin"] == 0.5
            assert ("a.lab:4: the last chord has no end" in result.stderr) == warned
    result = cli("evaluate", starts, starts)
    assert result.exit_code == 1 and "a.lab:4: the last chord has no end" in result.stderr


def test_times_far_past_the_recording_get_a_warning(save, tmp_path):
    beats, song = save("50\n100\n150\n200", "a.beats"), write_wav(tmp_path / "a.wav")
    message = "its times run to 200, but the recording ends at 8.0 s"
    for given in ({"beats": beats}, {"segments": [50, 200]}):
        with pytest.warns(InputWarning, match=message):
            torchchord.transcribe(play(), 22050, **given)
    assert f"a.beats: {message}" in cli("transcribe", song, "--beats", beats).stderr
    torchchord.transcribe(song, beats=[2, 4, 6, 8.5])
    save("0 200 C\n200 400 G", "a.lab")
    with pytest.warns(InputWarning, match=f"a.lab: {message}"):
        ChordDataset(tmp_path)[0]
