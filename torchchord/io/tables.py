"""Splitting a table into cells, and telling its data from its titles, header and row names."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from torchchord.chords.spelling import is_chord
from torchchord.core.errors import Place, bad_file, warn_of
from torchchord.io.labels.columns import column_named
from torchchord.io.paths import StrPath
from torchchord.io.text import FILE_NAME, content_lines, is_time, seconds

#: A time that is missing (``n/a``, ``#REF!``) or mistyped (``O.5``). R names a column ``V1``.
_BROKEN_TIME = re.compile(
    r"(?i:#.*|[+-]?(?:nan|inf\w*)|n/?a|null|none|nil|[-?.]+)"
    r"|(?![VXt]\d+$)[^\d\s]?[.,:]?\d[\d.,:]*(?:[^\d\s][\d.,:]*)?"
)
#: A number and then a space. A comma in such a line is a decimal comma.
_SPACED = re.compile(r"[\d:+-]*(?:[.,]\d+)?(?:[eE][+-]?\d+)? +(?!s\b)[^, ]")
#: A chord's degrees, as in ``C:maj(9,11)``. Few writers put quotes around their commas.
_DEGREES = re.compile(r"\([^(),\s]{1,9}(?:, ?[^(),\s]{1,9}){1,12}\)")


class Row(NamedTuple):
    place: Place
    fields: list[str]

    @property
    def filled(self) -> list[str]:
        return [field for field in self.fields if field]


class Table(NamedTuple):
    rows: list[Row]
    header: Row = Row(None, [])
    #: Whether the recording's name stood in front, as Sonic Annotator writes it.
    named: bool = False
    separator: str = ""

    def column(self, index: int) -> list[str]:
        return [row.fields[index] if index < len(row.fields) else "" for row in self.rows]


def _separator(line: str) -> str | None:
    bare = re.sub(rf'"[^"]*"?|\([^()]*\)|^{FILE_NAME.pattern}(?=,)', "_", line.rstrip())
    marks = "\t;| " if _SPACED.match(bare) else "\t;|, "
    return next((mark for mark in marks if mark in bare), None)


def _split_rows(text: str, path: StrPath) -> Table:
    """Every line that is no comment, split at the separator that most lines with a number use."""
    lines = content_lines(text, path)
    votes = Counter(_separator(line) for _, line in lines[:200][::-1] if re.search(r"\d", line))
    separator = max(filter(None, votes), key=votes.__getitem__, default=" ")
    plain = ((" ".join(line.split()) if separator == " " else line) + "\n" for _, line in lines)
    # The text holds no NUL character, so NUL can stand in for a comma inside a chord.
    masked = (_DEGREES.sub(lambda found: found[0].replace(",", "\0"), line) for line in plain)
    reader = csv.reader(masked, delimiter=separator, skipinitialspace=True)
    rows, read = [], 0
    try:
        for cells in reader:
            if reader.line_num > read + 1 and re.search(r"\n.*\d", " ".join(cells)):
                raise bad_file(path, "a quote is not closed on its line", lines[read][0])
            fields = [cell.replace("\0", ",").strip() for cell in cells]
            if separator == "\t":  # typed files mix tabs with spaces
                fields = [part for field in fields for part in _split_after_time(field)]
            while fields and not fields[-1]:
                fields.pop()
            # Audacity gives a label's range of frequencies a row of its own.
            if fields and not (fields[0] == "\\" and len(fields) == 3):
                rows.append(Row(lines[read][0], fields))
            read = reader.line_num
    except csv.Error as error:
        raise bad_file(path, error, lines[read][0]) from None
    return Table(rows, separator=separator)


def _split_after_time(field: str) -> list[str]:
    parts = field.split()
    several = parts[1:] and is_time(parts[0]) and not (is_time(field) or FILE_NAME.fullmatch(field))
    return parts if several else [field]


def read_table(text: str, path: StrPath) -> Table:
    """The rows of data, under their header if its names are known."""
    table = _split_rows(text, path)
    titles, header, rows = _divide(table.rows, table.separator)
    # Files that were joined repeat their header.
    rows = [row for row in rows if row.fields != header.fields]
    if not rows:
        return Table([])
    table = table._replace(rows=rows, header=header)
    if not header.fields[1:]:
        table = _with_decimal_commas(table, path)
    if _names_a_file(rows[0]):
        table = _without_file_names(table, path)
    _check_titles(titles, table.rows[0], path)
    return _aligned(table) if header.fields else table


def _divide(rows: list[Row], separator: str) -> tuple[list[Row], Row, list[Row]]:
    """The titles, the header and the data. A header whose names are unknown counts as a title."""
    scores = [_header_score(*pair, separator) for pair in itertools.pairwise(rows[:30])]
    if any(scores):
        index = scores.index(max(scores))
        return rows[:index], rows[index], rows[index + 1 :]
    # Over columns that have no names, pandas writes numbers, and a blank over its index.
    if rows[1:] and rows[0].filled == [*map(str, range(len(rows[0].filled)))]:
        are_floats = separator == "," and all("." in cell for cell in rows[1].fields)
        if not rows[0].fields[0] and all(row.fields[0].isdigit() for row in rows[1:]):
            rows = [Row(row.place, row.fields[1:] or ["NaN"]) for row in rows[1:]]
        elif rows[0].filled[1:] and (are_floats or not is_time(rows[1].fields[-1])):
            rows = rows[1:] if len(rows[0].fields) == len(rows[1].fields) else rows
    starts = (i for i, row in enumerate(rows) if is_time(row.filled[0]) or _names_a_file(row))
    index = next(starts, len(rows))
    return rows[:index], Row(None, []), rows[index:]


def _header_score(row: Row, below: Row, separator: str) -> float:
    """The number of known column names in ``row``, or 0 if it cannot be the header."""
    roles = {name: role for name in row.fields if (role := column_named(name).role)}
    # In a file split at spaces, only the words tell a header from "Time After Time".
    is_title = separator == " " and 2 * len(roles) <= len(row.fields)
    is_title |= len(roles) < 2 and len(row.fields) < len(below.fields)
    has_times = {"start", "end", "count"} & set(roles.values())
    if is_title or not has_times or any(map(is_time, row.fields)):
        return 0
    return len(roles) + 0.5 * any(map(is_time, below.fields))


def _names_a_file(row: Row) -> bool:
    name, *rest = row.fields  # before the 25 numbers of chroma, a name needs no suffix
    is_name = FILE_NAME.fullmatch(name) or (len(rest) == 25 and name and not is_time(name))
    return bool(is_name and rest and is_time(rest[0]))


def _without_file_names(table: Table, path: StrPath) -> Table:
    """Take off a first column that holds one recording's name, on the first row or on all."""
    name, (place, names), rows = table.rows[0].fields[0], table.header, []
    for row in table.rows:
        if row.fields[0] != name and _names_a_file(row):
            cause = f"the rows of a second recording start here, after those of {name[:60]!r}"
            raise bad_file(path, cause, row.place)
        rows.append(Row(row.place, row.fields[1:]) if row.fields[0] in ("", name) else row)
    names = names[1:] if names and column_named(names[0]).role != "start" else names
    return Table(rows, Row(place, names), True, table.separator)


def _with_decimal_commas(table: Table, path: StrPath) -> Table:
    """A lone ``1,25`` is one time, unless it could as well be second 1 and a place in the bar."""
    lines = [Row(row.place, [table.separator.join(row.fields)]) for row in table.rows]
    if all(re.fullmatch(r"\d+,[1-9]", line) for _, [line] in lines):
        cause = f"{lines[0].fields[0]!r} may be one number or two; write times with a decimal point"
        raise bad_file(path, cause, lines[0].place)
    are_times = all(re.fullmatch(r"\d+(,\d+)?", line) for _, [line] in lines)
    return table._replace(rows=lines) if are_times else table


def _aligned(table: Table) -> Table:
    """The table with each name above its column."""
    (place, names), rows = table.header, table.rows
    widths = {len(row.fields) for row in rows}
    if table.separator == " " and widths == {1}:
        names = [" ".join(names)]
    elif widths == {len(names) + 1} and all(map(str.isdigit, table.column(0))):
        names = ["", *names]  # R gives its column of row numbers no name
    elif table.separator == "\t" and len({len(row.filled) for row in (table.header, *rows)}) == 1:
        # In a typed file, several tabs may line up the columns.
        names, rows = table.header.filled, [Row(row.place, row.filled) for row in rows]
    return table._replace(rows=rows, header=Row(place, names))


def _check_titles(titles: list[Row], first: Row, path: StrPath) -> None:
    """Refuse a title that looks like the ``first`` row of data, and warn if it may be data."""
    model = first.filled
    start = next((time for time in map(seconds, model) if time is not None), 0)
    for row in titles:
        fields, times = row.filled, [*filter(is_time, row.filled)]
        # Whole numbers are common in titles, such as "Take 2".
        is_numbered = len(fields) == 2 and fields[0].isalpha() and fields[1].isdigit()
        is_exact = not "".join(times).isdigit() or times[0] == "0" or is_chord(fields[-1])
        compared = fields[:1] if is_numbered else fields
        is_alike = len(fields) == len(model) and any(map(_alike, compared, model))
        if is_alike or (times and is_exact and (seconds(times[0]) or 0) <= start):
            cause = f"the start {fields[0][:40]!r} is not a time in seconds"
            if is_time(fields[0]) or not is_time(model[0]):
                cause = "this row of data stands above the header"
            raise bad_file(path, f"{cause}; if the row is a title, put # before it", row.place)
        are_chords = all(map(is_chord, [*fields, model[-1]]))
        if are_chords or (times and (is_exact or len(fields) == len(model))):
            cause = f"{' '.join(fields)[:60]!r} is taken for a title; put # before it if it is one"
            warn_of(path, cause, row.place)


def _alike(field: str, model: str) -> bool:
    if is_time(model):
        return is_time(field) or bool(_BROKEN_TIME.fullmatch(field))
    return is_chord(model) and is_chord(field)
