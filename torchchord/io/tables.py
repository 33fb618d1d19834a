"""Telling a table's data from its titles, its column names and what tools add to it."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from torchchord.chords.spelling import is_chord
from torchchord.core.errors import bad_file, warn_of
from torchchord.io.paths import StrPath
from torchchord.io.text import FILE_NAME, Row, seconds

#: What programs and people write for a value that they do not have.
_MISSING = re.compile(r"(?i)#.*|[+-]?(?:nan|inf\w*)|n/?a|null|none|nil|[-?.]+")
#: A time with a slip of the finger in it, such as ``O.5`` or ``0..5``.
_MISTYPED = re.compile(r"[^\d\s]?[.,:]?\d[\d.,:]*(?:[^\d\s][\d.,:]*)?")


class Table(NamedTuple):
    #: The last row above the data, which may name the columns.
    header: list[str]
    rows: list[Row]
    #: Whether the recording's name stood in front, as Sonic Annotator writes it.
    named: bool = False


def is_time(field: str) -> bool:
    return seconds(field) is not None


def filled(row: Row) -> list[str]:
    return [field for field in row.fields if field]


def data_table(rows: list[Row], path: StrPath) -> Table:
    """The rows from the first that starts with a time. None above it is data in disguise."""
    # Audacity gives a label's range of frequencies a row of its own.
    rows = [row for row in rows if not (row.fields[0] == "\\" and len(row.fields) == 3)]
    first = next((index for index, row in enumerate(rows) if _starts_data(row)), len(rows))
    heading, body = rows[:first], rows[first:]
    if not body:
        return Table([], [])
    named = _names_a_file(body[0])
    body = without_file_names(body, path)
    pass_over(heading, body[0], path)
    header = heading[-1].fields if heading else []
    return Table(header[1:] if named and len(header) > len(body[0].fields) else header, body, named)


def _starts_data(row: Row) -> bool:
    return is_time(filled(row)[0]) or _names_a_file(row)


def _names_a_file(row: Row) -> bool:
    fields = row.fields
    return len(fields) > 1 and bool(FILE_NAME.fullmatch(fields[0])) and is_time(fields[1])


def without_file_names(rows: list[Row], path: StrPath) -> list[Row]:
    """Take off a first column that holds one recording's name, on the first row or on all."""
    if not rows or not _names_a_file(rows[0]):
        return rows
    name = rows[0].fields[0]
    for row in rows:
        if row.fields[0] != name and _names_a_file(row):
            cause = f"the rows of a second recording start here, after those of {name[:60]!r}"
            raise bad_file(path, cause, row.line)
    return [
        Row(line, fields[len(fields) > 1 and fields[0] in ("", name) :]) for line, fields in rows
    ]


def pass_over(heading: list[Row], first: Row, path: StrPath) -> None:
    """Refuse a row above the data that is shaped like ``first``, and warn of one that may be."""
    model = filled(first)
    for row in heading:
        fields = filled(row)
        alike = [_alike(own, other) for own, other in zip(fields, model, strict=False)]
        if len(fields) == len(model) and any(alike) and not _is_numbered_title(fields):
            wrong = [own for own, other in zip(fields, model, strict=True) if is_time(other)]
            field = next(itertools.filterfalse(is_time, wrong), None)
            cause = (
                "this row of data stands above the header"
                if field is None
                else f"the start {field[:40]!r} is not a time in seconds"
            )
            raise bad_file(path, f"{cause}; if the row is a title, put # before it", row.line)
        if _may_be_data(fields, model):
            shown = " ".join(fields)[:60]
            warn_of(path, f"{shown!r} is taken for a title; put # before it if it is one", row.line)


def _alike(field: str, model: str) -> bool:
    if is_time(model):
        return is_time(field) or bool(_MISSING.fullmatch(field) or _MISTYPED.fullmatch(field))
    return is_chord(model) and is_chord(field)


def _is_numbered_title(fields: list[str]) -> bool:
    """Such as ``Take 2``, which could as well be a beat without its time."""
    words = fields[0].isalpha() and not _MISSING.fullmatch(fields[0])
    return len(fields) == 2 and words and fields[1].isdigit()


def _may_be_data(fields: list[str], model: list[str]) -> bool:
    """Whole numbers are common in titles, so they count only where the data has a number too."""
    times = [field for field in fields if is_time(field) or _MISTYPED.fullmatch(field)]
    if len(fields) < len(model) and all(map(is_chord, [*fields, model[-1]])):
        return True
    if len(fields) == len(model) or (times and fields[0] == times[0]):
        return bool(times)
    return bool(times) and (is_chord(fields[-1]) or not all(map(str.isdigit, times)))
