"""Every row and column of a table is read, is plainly something else, or is named in an error."""

import io
import json
import random
import warnings

import numpy as np
import pandas
import pytest

from torchchord import InputError
from torchchord.chords.spelling import to_harte
from torchchord.io import read_boundaries, read_dictionary, read_labels
from torchchord.io.labels.boundaries import read_cuts
from torchchord.io.stored.chroma import read_chroma_arrays

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")

CHORDS = [(0, 2.5, "A:min"), (2.5, 5.25, "D:min"), (5.25, 8, "F#:min")]
FRAME = pandas.DataFrame(CHORDS, columns=["start", "end", "chord"])
TIMES = [0.25 + 0.5 * index for index in range(14)]
PLACES = [(index + 2) % 3 + 1 for index in range(14)]
BARS = TIMES[1::3]


def chords(header, row):
    lines = [
        row.format(s=s, e=e, d=e - s, c=c, i=i, S=int(s * 1000), E=int(e * 1000), r=c[:-4])
        for i, (s, e, c) in enumerate(CHORDS)
    ]
    return "\n".join([header, *lines])


def beats(header, row, places=PLACES):
    lines = [
        row.format(t=t, p=p, i=i, n=i + 1, z=p - 1, bar=(i + 5) // 3, flag=p == 1, ms=t * 1000)
        for i, (t, p) in enumerate(zip(TIMES, places, strict=True))
    ]
    return "\n".join([header, *lines])


def savetxt(array, **options):
    np.savetxt(text := io.StringIO(), array, **options)
    return text.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        chords("start,end,key_label,chord_label", "{s},{e},C,{c}"),
        chords("start,end,label,chord", "{s},{e},verse,{c}"),
        chords("start,end,chord_root,chord_quality,chord", "{s},{e},{r},min,{c}"),
        chords("start_beat,end_beat,start_time,end_time,chord", "{i},{i},{s},{e},{c}"),
        chords("bar,start,start_sec,end_sec,length_in_beats,chord", "1,{i},{s},{e},4,{c}"),
        chords("startMs,endMs,chord", "{S},{E},{c}"),
        chords("startms,endms,chord", "{S},{E},{c}"),
        chords("Chord(s);Start Time (mm:ss);Duration [s]", "{c};{s};{d}"),
        chords("start;end;shorthand;extended;majmin", '{s};{e};"{c}";"{r}:(b3,5)";"{c}"'),
        chords("start,end,Akkord", "{s},{e},{c}"),
        chords("Anfang;Ende;Akkord", "{s};{e};{c}"),
        chords("file,start,end,chord", "a.wav,{s},{e},{c}"),
        chords("start,end,chord,remark", '{s},{e},{c},"soft;\nthen loud"'),
        chords("start\t\tend\tchord", "{s}\t{e}\t\t{c}"),
        chords("|start|end|chord|\n|---|---|---|", "|{s}|{e}|{c}|"),
        chords("Time After Time", "{s} {e} {c}"),
        chords("", "{s} {e} {r} min").replace("F#", "F #"),
        chords("", "{s} {e} {c} #remark"),
        chords("#,Name,Start,End,Length", "R{i},{c},0:0{s},0:0{e},0:0{d}"),  # Reaper
        chords("Name\tStart\tDuration\tTime Format\tType", "{c}\t0:0{s}\t0:0{d}\tdecimal\tCue"),
        chords('"start" "end" "chord"', '"{i}" {s} {e} "{c}"'),  # R's write.table
        chords('"","V1","V2","V3"', '"{i}",{s},{e},"{c}"'),
        FRAME.to_csv(),
        FRAME.to_csv(header=False),
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.to_string(),
        pandas.DataFrame(CHORDS).to_csv(),
        pandas.DataFrame(CHORDS).to_csv(index=False),
        *(FRAME.to_json(orient=orient) for orient in ("columns", "records", "values")),
        json.dumps({"segments": [[0, 8, "verse"]], "chords": CHORDS}),
        json.dumps([{"key_label": "C", "chord": c, "start": s, "end": e} for s, e, c in CHORDS]),
    ],
)
def test_chords_as_tools_save_them(text, save):
    assert [(s, e, c) for s, e, c in read_labels(save(text))] == CHORDS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chords("start,end,chord_root,chord_quality", "{s},{e},{r},min"), "1: no column holds"),
        (chords("start,end,chord,quality", "{s},{e},{r},min"), "1: the column 'quality'"),
        (chords("start,end,key_label", "{s},{e},C"), "1: no column holds"),
        (chords("start,end,chord_a,chord_b", "{s},{e},{c},C"), "1: .*'chord_a' and 'chord_b'"),
        (chords("start,onset,chord", "{s},{e},{c}"), "1: .*'start' and 'onset'"),
        (chords("start_beat,end_beat,chord", "{s},{e},{c}"), "1: the unit of .*'start_beat'"),
        (chords("frame_start,frame_end,chord", "{s},{e},{c}"), "1: the unit"),
        (chords("time (min),chord", "{s},{c}"), "1: the unit"),
        (chords("start_ms,duration,chord", "{S},{d},{c}"), "1: the unit of .*'duration'"),
        (chords("measure,beat,chord", "{i},{s},{c}"), "1: no column holds a start"),
        (chords("offset,chord", "{s},{c}"), "1: no column holds a start"),
        (chords("start (ms),end (ms),chord", '"{S:,}","{E:,}",{c}'), "1: .* thousands"),
        (chords("start,end,chord,remark", '{s},{e},{c},"soft'), "2: a quote is not closed"),
        (chords("start,end,chord", "{s},{e},{c},7"), "2: more fields"),
        (chords("", "{s},{e},{r},4"), "2: more fields"),
        (chords("start,end,chord,type", "{s},{e},{r},7"), "1: the column 'type'"),
        (chords("start,end,label,next_chord", "{s},{e},{c},C"), "1: .* could both be"),
        ("intro 0 2.5 Am\n2.5 5 Dm", "1: the start 'intro'"),
        ("song,time,chord\na,0,C\na,4,N\nb,1,G\nb,5,N", "4: this time is earlier"),
        ("0 1.5 0.9 C\n2 3.5 0.8 G", "1: the numbers are ambiguous"),
        ('[[0, 1, "A", "min", 3]]', " segment 1: more fields"),
        ('[{"start": 0, "end": 1, "label": "C", "label": "G"}]', " .* a key is there twice"),
    ],
)
def test_chords_that_are_ambiguous(text, message, save):
    with pytest.raises(InputError, match=f"file.txt:{message}"):
        read_labels(save(text))


@pytest.mark.parametrize(
    "text",
    [
        pandas.DataFrame({"beats": TIMES}).to_csv(),
        pandas.DataFrame({"Zeit": TIMES}).to_csv(),
        pandas.Series(TIMES).to_csv(),
        pandas.Series(TIMES, range(3, 31, 2)).to_csv(header=False),
        beats('"","x"', '"{n}",{t}'),
        beats("beat,seconds", "{n},{t}"),
        beats("frame,beat_time", "{i}0,{t}"),
        beats("Time (ms)", "{ms}"),
        beats("", "{t}\t{n}"),
        beats("", "{t} 0.{p}5"),
        beats("", "{t}").replace(".", ","),
        savetxt(TIMES, header="beat times"),
        savetxt([TIMES], delimiter=","),
        savetxt(np.reshape(TIMES, (2, 7))),
        savetxt(np.reshape(TIMES, (7, 2))),
        json.dumps(TIMES),
        json.dumps({"beats": TIMES, "segments": CHORDS}),
    ],
)
def test_beats_as_tools_save_them(text, save):
    cuts = read_cuts(save(text), "beats")
    assert cuts.times.tolist() == TIMES
    assert cuts.bars is None


@pytest.mark.parametrize(
    "text",
    [
        savetxt(np.c_[TIMES, PLACES]),
        savetxt(np.c_[TIMES, [(i + 5) // 3 + p / 10 for i, p in enumerate(PLACES)]]),
        beats("", "{t}\t{p}\t{bar}"),  # Harmonix
        pandas.DataFrame(np.c_[TIMES, PLACES]).to_csv(),
        pandas.DataFrame(np.c_[TIMES, PLACES]).to_csv(index=False),
        beats("", "{t}\t{z}"),
        beats("", "{t}\t{bar}|{p}"),
        beats("", "{t}\t{t}\t{p}"),
        beats("", "{t}\t{t}\t{bar}.{p}"),
        beats("", "{t}\t{t}\t{flag}").replace("True", "db,3/4,0", 1).replace("True", "db")
        .replace("False", "bR", 1).replace("False", "b"),
        beats(",beat,is_downbeat", "{i},{t},{flag}"),
        beats("time,downbeat", "{t},{flag:d}"),
        beats("bar,beat,time", "{bar},{p},{t}"),
        beats("time,duration,value", "{t},0.5,{p}.0"),
        beats("", "{t} {p}", [*PLACES[:9], 2, *PLACES[10:]]),
        beats("", "{t} {p}").replace("2.75 2", "2.75 New Point"),
        json.dumps({"beats": TIMES, "downbeats": BARS, "segments": CHORDS}),
        json.dumps({"annotations": [{"namespace": "beat_position", "data": [
            {"time": t, "duration": 0.5, "value": {"position": p, "measure": 1}}
            for t, p in zip(TIMES, PLACES, strict=True)
        ]}]}),
    ],
)  # fmt: skip
def test_bars_as_tools_mark_them(text, save):
    cuts = read_cuts(save(text), "beats")
    assert (cuts.times.tolist(), cuts.bars.tolist()) == (TIMES, BARS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (beats("beat_frames", "{n}0"), "1: no column holds a start"),
        (beats("score_time,audio_time", "{t},{t}5"), "1: .* could both be the start"),
        (beats("", "{t} {ms}5"), "2: the numbers are ambiguous"),
        ("0.5 1.0 1.5 1.2 2.5", "1: more fields"),
        ("0.5 1\n1.0 2 1.5 3\n2.0 4\n2.5 1", "2: more fields"),
        ("intro 0.5\n1.0\n1.5", "1: the start 'intro'"),
        ('{"beats": [0.5, null, 1.5], "segments": [[0, 2, "C"]]}', " beat 2: the start"),
    ],
)
def test_beats_that_are_ambiguous(text, message, save):
    with pytest.raises(InputError, match=f"file.txt:{message}"):
        read_boundaries(save(text), unit="beats")


@pytest.mark.parametrize("text", ["chord,quality\nA,min", "A min", "C G\nF #m"])
def test_a_chord_in_two_parts_is_not_two_entries_of_a_dictionary(text, save):
    with pytest.raises(InputError, match=r"file.txt:\d: "):
        read_dictionary(save(text))


def test_segments_that_were_shifted_to_before_the_recording(save):
    with pytest.warns(match="the time 0 is there twice"):
        assert read_boundaries(save("0 -0.2 N\n-0.2 0.5 D\n0.5 2 A")).tolist() == [0, 0.5, 2]


def test_row_numbers_are_not_the_times_of_chroma(save):
    frame = pandas.DataFrame(np.ones((4, 24))).add_prefix("bin ")
    with pytest.raises(InputError, match=r"file.txt:3: .* are these times seconds"):
        read_chroma_arrays(save(frame.to_csv()))


def as_text(rows, names, generator):
    """The table in one of the ways that people save it."""
    separator = generator.choice("\t,; |")
    rows = [names, *rows] if generator.random() < 0.5 else rows
    lines = [separator.join(map(str, row)) for row in rows]
    return generator.choice(["", "My song\n", "# note\n"]) + "\n".join(lines)


def as_json(rows, names, generator):
    if generator.random() < 0.5:
        return json.dumps(rows)
    items = [dict(zip([*names, "start_2"], row, strict=False)) for row in rows]
    space = "chord" if "chord" in names else "beat"
    jams = {"annotations": [{"namespace": space, "data": items}]}
    return json.dumps(generator.choice([items, jams]))


def as_layer(rows, names, generator):
    points = "".join(f'<point frame="{row[0]}" label="{row[-1]}"/>\n' for row in rows)
    return f'<sv><model sampleRate="1" dataset="0"/><dataset id="0">{points}</dataset></sv>'


def labels_in(path):
    return [(start, label) for start, _, label in read_labels(path, duration=99)]


def times_in(path):
    return read_boundaries(path, unit="beats").tolist()


READERS = {
    "spans": (labels_in, ["start", "end", "chord"], [as_text, as_json]),
    "starts": (labels_in, ["time", "chord"], [as_text, as_json, as_layer]),
    "beats": (times_in, ["time"], [as_text, as_json, as_layer]),
    "bars": (times_in, ["time", "beat"], [as_text, as_json]),
    "chroma": (lambda path: read_chroma_arrays(path).values[:, 0].tolist(), ["time"], [as_text]),
    "dictionary": (lambda path: list(read_dictionary(path)[:-1]), ["chord"], [as_text]),
}


@pytest.mark.parametrize("kind", READERS)
def test_a_reader_gives_every_row_its_own_value_or_names_the_file(kind, save):
    """One row gets a slip. Only a result that still has all the right values may be silent."""
    (read, names, writers), generator, silent = READERS[kind], random.Random(0), 0
    for _ in range(300):
        count = generator.randint(3, 7)
        times = [0.25 + 0.75 * index for index in range(count)]
        labels = generator.sample(["A:min", "F#:min", "C:7", "G:maj", "D:7", "E:7", "B:dim"], count)
        rows, wanted = {
            "spans": ([[t, t + 0.75, c] for t, c in zip(times, labels, strict=True)], None),
            "starts": ([[t, c] for t, c in zip(times, labels, strict=True)], None),
            "beats": ([[t] for t in times], times),
            "bars": ([[t, index % 4 + 1] for index, t in enumerate(times)], times),
            "chroma": ([[t, *[t] * 24] for t in times], times),
            "dictionary": ([[c] for c in labels], labels),
        }[kind]
        index = generator.choice([0, generator.randrange(count - 1)])
        row, write = rows[index], generator.choice(writers)
        match generator.randrange(6):
            case 0:
                row.insert(0, generator.choice(["intro", "1a", "*"]))
            case 1:
                row[0] = generator.choice(["n/a", "NaN", "#REF!", f"{row[0]}x", f"x{row[0]}"])
            case 2 if write is as_text:
                row += rows.pop(index + 1)  # a lost line end
            case 3 if write is as_text and kind != "dictionary":
                row[-1] = f'"{row[-1]}'
            case 4 if read is labels_in:
                row[-1] = row[-1].replace("#", " #").replace(":", " :")
        text = write(rows, names * (1 if kind != "chroma" else 0) or ["t", *"x" * 24], generator)
        text = text.removeprefix("My song\n") if kind == "dictionary" else text
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found = read(save(text))
            except InputError as error:
                assert "file.txt" in str(error)
                continue
        if not caught:
            silent += 1
            assert found == (wanted or [*zip(times, map(to_harte, labels), strict=True)]), text
    assert silent > 40
