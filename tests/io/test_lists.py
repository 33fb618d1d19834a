import csv
import io
import json
import os
import random

import pytest

from torchchord import InputError
from torchchord.io.lists import read_list

NAMES = ["[1] Crosby, Stills.mp3", "#1 hit.wav", "b/é\xa0“x”; y.flac", "no suffix"]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "b").mkdir()
    for name in NAMES:
        (tmp_path / name).touch()

    def run(text, encoding="utf-8"):
        (tmp_path / "list").write_bytes(text.encode(encoding))
        return [row.path for row in read_list(str(tmp_path / "list"), str(tmp_path))]

    return run


def table(rows, separator=","):
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
    return text.getvalue()


ROWS = [[index, "rock, pop", name] for index, name in enumerate(NAMES)]
FORMS = {
    "lines": "\n".join(NAMES),
    "old Mac": "\r".join(NAMES),
    "remarks": "# songs\n\n" + "\r\n \n".join(NAMES) + "\n# old.wav\n",
    "Windows": "".join(f'"{name}" \r\n' for name in NAMES).replace("/", "\\"),
    "one column": table([["File Name"], *([name] for name in NAMES)]),
    "CSV": table([["", "genre", "audio_path"], *ROWS]),
    "no header": table(ROWS),
    "any header": table([["n", "kind", "Datei"], *ROWS], "\t"),
    "title": "sep=;\n" + table([["My songs"], [], ["n", "kind", "path"], *ROWS, ["", ""]], ";"),
    "joined": table([["n", "g", "path"], *ROWS[:2], ["n", "g", "path"], *ROWS[2:]]),
    "JSON Lines": "# mine\n"
    + "".join(json.dumps({"id": "x", "audio": {"path": n}}) + "\n" for n in NAMES),
    "JSON": json.dumps(NAMES, indent=1),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_a_list_as_people_save_it(form, encoding, read):
    assert read(FORMS[form], encoding) == NAMES


def test_names_that_only_nul_can_end(read):
    assert read("a\nb.wav\0c.wav\0") == ["a\nb.wav", "c.wav"]
    assert read("é.wav\0", "cp1252") == [os.fsdecode(b"\xe9.wav")]


def test_files_that_are_not_there_stay_listed(read):
    assert read("lost\nx, y.wav\n") == ["lost", "x, y.wav"]
    assert read("id,file\n1,a\n2,b.wav\n") == ["a", "b.wav"]


def test_a_row_without_a_file_gets_a_warning(read):
    with pytest.warns(match="list:3: this row names no file"):
        assert read("path,n\na.wav,1\n,2\n") == ["a.wav"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n# none\n", "lists no files"),
        ("mix,voice\nno suffix,#1 hit.wav\n", "which column"),
        ('{"path": "a.wav"}\n{"path": \n', "list:2: not valid JSON"),
        ("audio_1,audio_2\nno suffix,#1 hit.wav\n", "which column"),
        ('a.wav\t"Heroes\nb.wav\tLow\nc.wav\t12"\n', "list:1: a quote is not closed"),
        ('t,path\n"Heroes,a.wav\nLow",b.wav\n', "list:2: a quote is not closed"),
        ('path,t\nb,"Heroes\nb,Low\n', "list:2: a quote is not closed"),
        ("n,path\n1,a.wav\nb.wav\n", "list:3: this row has a file, but not in the column"),
        ("RIFF\0\0\0", "not a text file"),
    ],
)
def test_what_is_refused(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_header_is_not_taken_for_the_folder_of_its_name(read, tmp_path):
    (tmp_path / "audio").mkdir()
    assert read("audio,genre\nno suffix,pop\n") == read("audio\nno suffix\n") == ["no suffix"]
    assert read("audio\n") == ["audio"]


def test_accents_may_be_composed_in_another_way(read, tmp_path):
    [path] = read(NAMES[2].replace("é", "e\u0301"))
    assert (tmp_path / path).exists()


def test_the_first_name_of_find_may_be_a_dot(read):
    assert read(".\0./a.wav\0") == [".", "./a.wav"]


def test_a_cell_may_be_long_and_have_several_lines(read):
    lyrics = 'la, "la"\n' * 20_000
    assert read(table([["lyrics", "path"], *([lyrics, name] for name in NAMES[:1])])) == NAMES[:1]


@pytest.mark.parametrize("column", ["path", "Datei"])
@pytest.mark.parametrize("count", [1, 4])
def test_every_way_in_which_pandas_saves_a_table(column, count, read):
    import pandas

    names = NAMES[:count]
    frame = pandas.DataFrame({"n": range(count), "genre": "pop", column: names})
    for own in (frame, frame.set_axis(list("wxyz"[:count])), frame[column]):
        orients = ["split", "records", "index", "table"] + ["columns", "values"] * (own.ndim == 2)
        texts = [own.to_json(orient=o, indent=indent) for o in orients for indent in (0, 2)]
        texts += [frame.to_json(orient="records", lines=True), own.to_csv(), own.to_csv(sep="\t")]
        for text in texts:
            assert read(text) == names, text
    assert read(json.dumps(frame.to_dict("list"))) == names


@pytest.mark.parametrize("seed", range(150))
def test_every_row_is_read_or_the_list_is_refused(seed, read, tmp_path):
    """The other cells hold stray quotes and separators, and half of the lists escape nothing."""
    rng = random.Random(seed)
    names = [f"song {index}.wav" for index in range(rng.choice([1, 3, 8, 210]))]
    for name in names[:20]:
        (tmp_path / name).touch()
    separator, place, is_proper = rng.choice(",;\t|"), rng.randrange(3), rng.random() < 0.5
    oddities = ['"Heroes', '12"', '"Low" (live)', "", "x\ny" * is_proper, f"a{separator}b"]
    rows = [["path" if n == place else f"c{n}" for n in range(3)]] * rng.randrange(2)
    for name in names:
        cells = [rng.choice(oddities) if rng.random() < 1 / len(names) else "pop" for _ in "ab"]
        rows.append([*cells[:place], name, *cells[place:]])
    text = table(rows, separator) if is_proper else "\n".join(map(separator.join, rows))
    try:
        paths = read(text)
    except InputError:
        assert not is_proper
    else:
        # A path that does not exist is reported as a failed recording, with the row's text.
        assert paths == names or (not is_proper and len(paths) >= len(names))
