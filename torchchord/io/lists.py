"""Lists of files as people save them: plain lines, CSV, JSON Lines or JSON."""

from __future__ import annotations

import codecs
import contextlib
import csv
import itertools
import json
import os
import re
import sys
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from torchchord.core.errors import bad_file, warn_of
from torchchord.core.limits import MAX_LIST_BYTES
from torchchord.io.kinds import has_audio_suffix
from torchchord.io.paths import STANDARD_INPUT, is_standard_input
from torchchord.io.text import decode_text

#: What the column of paths may be called, in letters alone. Earlier names win.
_HEADERS = (
    "path filepath audiopath audiofilepath fullpath relativepath wavpath audio audiofile file "
    "filename audiofilename fname paths files filenames wav recording location source"
).split()
#: The layout of a list is detected from this many rows at its start.
_SAMPLE = 200
_COMMENT = re.compile(r'\s*"?(#|//\s|sep=.$)')
#: A file's name may start with a bracket too, as in ``[1] Intro.mp3``.
_JSON_START = re.compile(r'\s*(\{\s*"|(\[\s*)+[{"\]]|\[\s*\[\s*(-?[\d.]+|null|true|false)\s*,)')
_PANDAS_KEYS = {"schema", "name", "columns", "index", "data"}


class _Row(NamedTuple):
    #: A line's number, or a place in JSON such as ``entry 3``.
    place: int | str
    #: By a column's number, or by its key in JSON.
    cells: dict[Any, str]
    has_open_quote: bool = False
    #: The row as JSON has it, with values of any type.
    values: Any = None


class Listed(NamedTuple):
    path: str
    #: The row's values in the columns that were asked for.
    fields: Mapping[str, Any] | None = None


def _path(cell: str, root: str) -> str:
    """The cell, or if there is no such file, the cell without what editors and Windows add."""
    tidy = os.path.expanduser(cell.strip(" \t\xa0\ufeff\u200b"))
    if len(tidy) > 1 and tidy[0] + tidy[-1] in ('""', "''", "\u201c\u201d"):
        tidy = tidy[1:-1]
    slashed = tidy.replace("\\", "/")
    accents = (unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))
    in_locale = os.fsdecode(slashed.encode(errors="surrogatepass"))
    forms = dict.fromkeys([cell, tidy, slashed, slashed.replace("\xa0", " "), *accents, in_locale])
    # Most cells have only one form. They need no lookup on disk, which is slow for a long list.
    return tidy if len(forms) == 1 else next((f for f in forms if _exists(f, root)), tidy)


def _exists(path: str, root: str) -> bool:
    return bool(path.strip()) and os.path.exists(os.path.join(root, path))


def _rank(header: str) -> int:
    """Higher for a likelier name of the column of paths; 0 for any other."""
    letters = re.sub("[^a-z]", "", header.lower())
    return len(_HEADERS) - _HEADERS.index(letters) if letters in _HEADERS else 0


def _flat(value: Any, key: str = "") -> dict[Any, str]:
    """The texts in a JSON row, by their position or under keys such as ``.audio.path``."""
    if isinstance(value, dict):
        inner = (_flat(entry, f"{key}.{name}") for name, entry in value.items())
        return {name: text for texts in inner for name, text in texts.items()}
    if isinstance(value, list) and not key:
        return {index: entry for index, entry in enumerate(value) if isinstance(entry, str)}
    return {key: value} if isinstance(value, str) else {}


def _json_layouts(text: str, name: str) -> list[Iterator[_Row]]:
    """The ways to read the rows. A single object may be a table in any ``orient`` of pandas."""
    is_lines = re.search(r"\}\s*\n\s*\{", text)  # in one value, a comma would stand between
    rows: list[tuple[int | str, Any]] = []
    for line, part in enumerate(text.split("\n") if is_lines else [text], 1):
        try:
            rows += [(line, value := json.loads(part))] if part.strip() else []
        except (ValueError, RecursionError) as error:
            line += getattr(error, "lineno", 1) - 1
            raise bad_file(name, f"not valid JSON ({getattr(error, 'msg', error)})", line) from None
    if is_lines or any(_rank(key) and isinstance(cell, str) for key, cell in _entries(value)):
        return [(_Row(line, _flat(row), values=row) for line, row in rows)]
    if isinstance(value, dict) and value.keys() <= _PANDAS_KEYS and type(value.get("data")) is list:
        value = [value["columns"], *value["data"]] if "columns" in value else value["data"]
    by_column: dict[str, dict[str, Any]] = {}
    for column, cells in value.items() if isinstance(value, dict) else ():
        for index, cell in _entries(cells):
            by_column.setdefault(index, {})[column] = cell
    # On a tie the layout with fewer rows wins, since fewer of its rows name no file.
    one_row = [value] if isinstance(value, dict) and len(value) < _SAMPLE and not by_column else []
    tables = sorted(map(_entries, (one_row, value, by_column)), key=len)
    return [(_Row(f"entry {n}", _flat(row), values=row) for n, row in table) for table in tables]


def _entries(value: Any) -> list[tuple[str, Any]]:
    if isinstance(value, list):
        return [(str(index), entry) for index, entry in enumerate(value)]
    return list(value.items()) if isinstance(value, dict) else []


def _holds_rows(cell: str, separator: str | None, root: str) -> bool:
    """A cell may have several lines, but if they name files, they were meant as rows."""
    parts = set(re.split(f"[\n{separator}]", cell))
    names = [part for part in parts if has_audio_suffix(part) or " " not in part]
    is_listing = str(separator) in cell and any(map(has_audio_suffix, names))
    return is_listing or any(os.path.isfile(os.path.join(root, name)) for name in names)


def _table_rows(lines: list[str], separator: str | None, root: str) -> Iterator[_Row]:
    """The rows that are neither blank nor comments. With no ``separator``, a line is one cell."""
    reader = csv.reader(lines, delimiter=separator or ",", skipinitialspace=True)
    last = 0
    for cells in reader if separator else ([line.removesuffix("\n")] for line in lines):
        first, last = last + 1, reader.line_num or last + 1
        has_open_quote = any(_holds_rows(cell, separator, root) for cell in cells if "\n" in cell)
        has_open_quote |= last == len(lines) > first + 1  # no quote closed before the end
        is_blank = not "".join(cells).strip(' \t\xa0,;"')
        is_remark = is_blank or (_COMMENT.match(cells[0]) and not any(map(_rank, cells)))
        if has_open_quote or not is_remark or any(_exists(_path(c, root), root) for c in cells):
            yield _Row(first, dict(enumerate(cells)), has_open_quote)


class _Column(NamedTuple):
    """The evidence that a column holds the paths, strongest first."""

    existing_files: int = 0
    rank: int = 0
    audio_names: int = 0
    #: The rows that the titles and the header take up.
    header_rows: int = 0


def _column(rows: list[_Row], key: Any, root: str) -> _Column:
    paths = [_path(row.cells.get(key, ""), root) for row in rows]
    found = sum(os.path.isfile(os.path.join(root, path)) for path in paths)
    named = sum(map(has_audio_suffix, paths))
    if isinstance(key, str):
        return _Column(found, _rank(key), named)
    headers = []
    for index, (row, path) in enumerate(zip(rows, paths, strict=True)):
        # A column may have the name of a folder, as "audio" often does.
        if has_audio_suffix(path) or (_exists(path, root) and not (_rank(path) and rows[1:])):
            break
        # In a table any words may head the column. A plain line that is no file is reported.
        if _rank(path) or (len(row.cells) > 1 and found + named):
            filled = sum(map(bool, row.cells.values()))
            headers.append((_rank(path) > 0, filled, _rank(path), -index))
    *_, rank, above = max(headers, default=(0, 1))
    return _Column(found, rank, named, 1 - above)


def _kept(row: _Row, names: Iterable[str], keep: Collection[str]) -> dict[str, Any]:
    """The row's values to ``keep``. ``names`` is the header. An empty text cell becomes None."""
    if isinstance(row.values, dict):
        return {name: row.values[name] for name in keep if name in row.values}
    cells = row.values if isinstance(row.values, list) else [c or None for c in row.cells.values()]
    pairs = itertools.zip_longest(map(str.strip, names), cells)
    return {name: cell for name, cell in pairs if name in keep}


def _paths(
    layouts: list[Iterator[_Row]], name: str, root: str, keep: Collection[str]
) -> Iterator[Listed]:
    """Reads the layout in which the most files exist, and in it the column of paths."""
    samples = [list(itertools.islice(rows, _SAMPLE)) for rows in layouts]
    keys = [dict.fromkeys(key for row in rows for key in row.cells) or [0] for rows in samples]
    scores = [
        {k: _column(rows, k, root) for k in own} for rows, own in zip(samples, keys, strict=True)
    ]
    best = max(range(len(layouts)), key=lambda n: max(score[:3] for score in scores[n].values()))
    # A column with the right name wins over a column in which a few more files exist.
    ranks = {k: (c.existing_files > 0, c.rank, c.audio_names) for k, c in scores[best].items()}
    key, *others = sorted(ranks, key=ranks.__getitem__, reverse=True)
    has_rival = others and ranks[key][0] and ranks[key][:2] == ranks[others[0]][:2]
    if has_rival or (others and not any(ranks[key])):
        raise bad_file(name, "cannot tell which column has the files; call just one 'path'")
    header, names = None, list[str]()
    for index, row in enumerate(itertools.chain(samples[best], layouts[best])):
        if row.has_open_quote:
            raise bad_file(name, "a quote is not closed, and takes in later rows", row.place)
        path = _path(row.cells.get(key, ""), root)
        if index < scores[best][key].header_rows:
            header, names = path or None, [*row.cells.values()]
        elif not path and any(map(has_audio_suffix, row.cells.values())):
            raise bad_file(name, "this row has a file, but not in the column of paths", row.place)
        elif not path:
            warn_of(name, "this row names no file", row.place)
        elif path != header:  # lists that were joined repeat their header
            yield Listed(path, _kept(row, names, keep) if keep else None)


def read_list(path: str, root: str = "", keep: Collection[str] = ()) -> list[Listed]:
    """The paths as they are written, with the columns to ``keep``. Paths start at ``root``."""
    name = STANDARD_INPUT if is_standard_input(path) else path
    try:
        piped = is_standard_input(path)
        with contextlib.nullcontext(sys.stdin.buffer) if piped else open(path, "rb") as file:
            blocks = iter(lambda: file.read(1 << 20), b"")
            data = b"".join(itertools.islice(blocks, (MAX_LIST_BYTES >> 20) + 1))
    except OSError as error:
        raise bad_file(name, error) from None
    if len(data) > MAX_LIST_BYTES:
        raise bad_file(name, f"over the limit of {MAX_LIST_BYTES >> 20} MB for a list")
    # Each name from find -print0 ends in one zero. UTF-16 has more zeros, or starts with a mark.
    is_wide = data.startswith(codecs.BOM_UTF16_LE) or 3 * data.count(0) > len(data)
    if data.rstrip().endswith(b"\0") and not is_wide and b"\0\0" not in data:
        return [*map(Listed, os.fsdecode(data.rstrip()).split("\0")[:-1])]
    text = decode_text(data, name)
    bare = re.sub(r"(?m)^[ \t]*(#|//|```).*", "", text)
    if _JSON_START.match(bare):
        layouts = _json_layouts(bare, name)
    else:
        csv.field_size_limit(MAX_LIST_BYTES)
        lines = [f"{line}\n" for line in (*text.rstrip("\n").split("\n"), "")]
        layouts = [_table_rows(lines, mark, root) for mark in (None, ",", "\t", ";", "|")]
    if not (paths := list(_paths(layouts, name, root, keep))):
        raise bad_file(name, "it lists no files")
    return paths
