"""Lists of files as people save them: plain lines, CSV, JSON Lines or a JSON array."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import json
import os
import re
import sys
import unicodedata
from collections.abc import Iterator, Sequence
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
#: The first so many rows decide how a list is laid out.
_SAMPLE = 200
_REMARK = re.compile(r'\s*"?(#|//\s|sep=.$)')


class _Row(NamedTuple):
    line: int
    #: By a column's number, or by its key in JSON.
    cells: dict[Any, str]


def _bytes(path: str, name: str) -> bytes:
    try:
        piped = is_standard_input(path)
        with contextlib.nullcontext(sys.stdin.buffer) if piped else open(path, "rb") as file:
            blocks = iter(lambda: file.read(1 << 20), b"")
            data = b"".join(itertools.islice(blocks, (MAX_LIST_BYTES >> 20) + 1))
    except OSError as error:
        raise bad_file(name, error) from None
    if len(data) > MAX_LIST_BYTES:
        raise bad_file(name, f"over the limit of {MAX_LIST_BYTES >> 20} MB for a list")
    return data


def _flat(value: Any, key: str = "") -> dict[Any, str]:
    """The texts in a JSON value, under keys such as ``audio.path``."""
    if isinstance(value, dict):
        return {
            k: text for name, v in value.items() for k, text in _flat(v, f"{key}.{name}").items()
        }
    return {key: value} if isinstance(value, str) else {}


def _json_rows(text: str, name: str) -> Iterator[_Row] | None:
    """None for a text that does not start as JSON. A file's name may start with a bracket."""
    text = re.sub(r"(?m)^[ \t]*(#|//|```).*", "", text)
    if not re.match(r'\s*(\{\s*"|\[\s*[{"\]])', text):
        return None

    def rows() -> Iterator[_Row]:
        decoder, position, line = json.JSONDecoder(), 0, 1
        while gap := re.compile(r"[\s,\ufeff]*(?=[^\s,\ufeff])").match(text, position):
            line += gap[0].count("\n")
            try:
                value, position = decoder.raw_decode(text, gap.end())
            except (ValueError, RecursionError) as error:
                cause = f"not valid JSON ({getattr(error, 'msg', 'nested too deeply')})"
                raise bad_file(name, cause, getattr(error, "lineno", line)) from None
            yield from (
                _Row(line, _flat(v)) for v in (value if isinstance(value, list) else [value])
            )
            line += text.count("\n", gap.end(), position)

    return rows()


def _table_rows(text: str, separator: str | None, name: str) -> Iterator[_Row]:
    lines = io.StringIO(text, newline="\n")
    if separator is None:
        yield from (_Row(n, {0: line.removesuffix("\n")}) for n, line in enumerate(lines, 1))
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=False)
    try:
        yield from (_Row(reader.line_num, dict(enumerate(cells))) for cells in reader)
    except csv.Error as error:
        raise bad_file(name, error, reader.line_num) from None


def _rank(header: str) -> int:
    """Higher for a likelier name of the column of paths; 0 for any other."""
    letters = re.sub("[^a-z]", "", header.lower())
    return len(_HEADERS) - _HEADERS.index(letters) if letters in _HEADERS else 0


class _List:
    """Where a list is ambiguous, the files that exist decide."""

    def __init__(self, name: str, root: str) -> None:
        self._name, self._root = name, root

    def _exists(self, path: str) -> bool:
        return bool(path.strip()) and os.path.exists(os.path.join(self._root, path))

    def path(self, cell: str) -> str:
        """The cell, or if there is no such file, without what editors and Windows do to it."""
        tidy = cell.strip(" \t\xa0\ufeff\u200b")
        if len(tidy) > 1 and tidy[0] + tidy[-1] in ('""', "''", "\u201c\u201d"):
            tidy = tidy[1:-1]
        tidy = os.path.expanduser(tidy)
        forms = [cell, tidy, tidy.replace("\\", "/")]
        if not tidy.isascii():
            # A list and a file system may differ in how they write accents and spaces.
            others = [unicodedata.normalize(form, tidy) for form in ("NFC", "NFD")]
            forms += (form.replace("\\", "/") for form in (tidy.replace("\xa0", " "), *others))
        # Most cells have one form, and a million files are not looked up for nothing.
        return tidy if len(set(forms)) == 1 else next(filter(self._exists, forms), tidy)

    def columns(self, rows: Sequence[_Row]) -> dict[Any, tuple[int, int, int]]:
        """For each column: how many files of it exist, its header's rank, and its audio names."""
        scores = {}
        for key in dict.fromkeys(key for row in rows for key in row.cells):
            cells = [self.path(row.cells.get(key, "")) for row in rows]
            above = itertools.takewhile(lambda cell: not has_audio_suffix(cell), cells)
            rank = _rank(key) if isinstance(key, str) else max(map(_rank, above), default=0)
            found = sum(os.path.isfile(os.path.join(self._root, cell)) for cell in cells)
            scores[key] = found, rank, sum(map(has_audio_suffix, cells))
        return scores

    def separator(self, text: str) -> str | None:
        """None for plain lines, in which a comma is part of a name."""

        def fit(separator: str | None) -> tuple[int, int, int]:
            rows: list[_Row] = []
            with contextlib.suppress(ValueError):
                rows += itertools.islice(_table_rows(text[: 1 << 20], separator, ""), _SAMPLE)
            return max(self.columns(rows).values(), default=(0, 0, 0))

        return max((None, ",", "\t", ";", "|"), key=fit)

    def paths(self, rows: Iterator[_Row]) -> Iterator[str]:
        rows = (row for row in rows if not self._is_remark(row))
        sample = list(itertools.islice(rows, _SAMPLE))
        if not (scores := self.columns(sample)):
            return
        # A column with the right name wins over one in which a few more files exist.
        ranks = {
            key: (found > 0, rank, found, named) for key, (found, rank, named) in scores.items()
        }
        best, *others = sorted(ranks, key=ranks.__getitem__, reverse=True)
        if others and (
            ranks[best][:2] == ranks[others[0]][:2] == (True, 0) or not any(ranks[best])
        ):
            raise bad_file(self._name, "cannot tell which column has the files; call it 'path'")
        header = self._header(sample, best)
        names = header.cells if header else None
        for row in itertools.chain(sample, rows):
            if (header and row.line <= header.line) or row.cells == names:
                continue
            if path := self.path(row.cells.get(best, "")):
                yield path
            else:
                warn_of(self._name, "this row names no file", row.line)

    def _is_remark(self, row: _Row) -> bool:
        cells = list(row.cells.values())
        if isinstance(next(iter(row.cells), 0), str):
            return False
        blank = not any(cell.strip(' \t\xa0,;"') for cell in cells)
        commented = cells and _REMARK.match(cells[0]) and not any(map(_rank, cells))
        return blank or bool(commented and not any(self._exists(self.path(c)) for c in cells))

    def _header(self, rows: Sequence[_Row], key: Any) -> _Row | None:
        """The row that names the columns. What stands above it is a title, and no file."""
        above = []
        for row in rows if isinstance(key, int) else ():
            cell = self.path(row.cells.get(key, ""))
            # A column may have the name of a folder, as "audio" often does.
            if has_audio_suffix(cell) or (self._exists(cell) and not (_rank(cell) and rows[1:])):
                break
            above.append(row)
        named = [row for row in above if _rank(row.cells.get(key, ""))]
        if named:
            return named[-1]
        # In a table any words may head the column. A plain line that is no file is reported.
        is_table = any(len(row.cells) > 1 for row in rows)
        return above[-1] if above and is_table and len(above) < len(rows) else None


def read_list(path: str, root: str = "") -> list[str]:
    """The paths as they are written. ``root`` is where relative ones start."""
    name = STANDARD_INPUT if is_standard_input(path) else path
    data = _bytes(path, name)
    # Each name from find -print0 ends in one zero. UTF-16 has zeros too, but starts with a mark.
    is_wide = data.startswith(codecs.BOM_UTF16_LE) or b"\0" in data[:2] or b"\0\0" in data
    if data.rstrip().endswith(b"\0") and not is_wide:
        paths = os.fsdecode(data.rstrip()).split("\0")[:-1]
    else:
        text, reader = decode_text(data, name), _List(name, root)
        rows = _json_rows(text, name) or _table_rows(text, reader.separator(text), name)
        paths = list(reader.paths(rows))
    if not paths:
        raise bad_file(name, "it lists no files")
    return paths
