"""Telling a table's data from its titles, and what each of its columns holds."""

from __future__ import annotations

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

from torchchord.chords.spelling import is_chord
from torchchord.core.errors import bad_file, warn_of
from torchchord.io.paths import StrPath
from torchchord.io.text import FILE_NAME, Row, seconds

#: What programs and people write for a value that they do not have.
_MISSING = re.compile(r"(?i)#.*|[+-]?(?:nan|inf\w*)|n/?a|null|none|nil|[-?.]+")
#: A time with a slip of the finger in it, such as ``O.5`` or ``0..5``.
_MISTYPED = re.compile(r"[^\d\s]?[.,:]?\d[\d.,:]*(?:[^\d\s][\d.,:]*)?")
#: Gaps and overlaps up to this many seconds are rounding.
SLACK = 0.011
#: Regions that were dragged by hand overlap by up to this many seconds.
DRAGGED = 0.1 + 1e-6

_NAMES = {
    "end": "end|offset|stop|to|until",
    "duration": "duration|dur|length",
    "start": "start|onset|begin|beginning|from|time|timestamp",
    "confidence": "confidence",
    "label": "label|labels|chord|chords|harmony|shorthand",
    "value": "value",
}
#: The orders in which tools write two or three numbers before a label, the most usual first.
_ORDERS: dict[int, list[tuple[str, ...]]] = {
    2: [("start", "end"), ("start", "duration")],
    3: [
        ("start", "other", "duration"),  # Sonic Visualiser's regions
        ("start", "end", "other"),
        ("start", "duration", "other"),
        ("other", "start", "end"),
    ],
}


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


@functools.lru_cache(maxsize=256)
def column_role(name: str) -> str | None:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((role for role, names in _NAMES.items() if {*words} & {*names.split("|")}), None)


@functools.lru_cache(maxsize=256)
def time_scale(name: str) -> float:
    """Seconds per unit of a column called ``name``."""
    return 1e-3 if re.search(r"(?<![a-z])(ms|msec|millis\w*)(?![a-z])", name.lower()) else 1.0


def leading_numbers(table: Table) -> np.ndarray | None:
    """(rows, 2 or 3): the numbers before the label, if most rows have so many and then a label."""
    rows = [filled(row) for row in table.rows]
    fronts = [[*map(seconds, itertools.takewhile(is_time, fields))] for fields in rows]
    width = len(fronts[0])
    # The last row may be a bare end, and a row that is wrong gets its own error later.
    alike = [f for f, fields in zip(fronts, rows, strict=True) if len(f) == width < len(fields)]
    return np.array(alike) if width in _ORDERS and 2 * len(alike) > len(rows) else None


def spans(numbers: np.ndarray, order: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends that (rows, columns) of numbers stand for in that order."""
    starts = numbers[:, order.index("start")]
    if "end" in order:
        return starts, numbers[:, order.index("end")]
    return starts, starts + numbers[:, order.index("duration")]


def fit_together(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether the spans run forwards, and none lies over another."""
    order = np.lexsort((ends, starts))
    starts, ends = starts[order], ends[order]
    return bool((ends >= starts - 1e-6).all() and (starts[1:] >= ends[:-1] - DRAGGED).all())


def _tile(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Whether each ends where the next starts. From 0, an end and a duration are the same."""
    meet = (np.abs(starts[1:] - ends[:-1]) <= SLACK).all()
    return bool(meet and starts[:-1].any() and fit_together(starts, ends))


def number_order(numbers: np.ndarray, *, named: bool) -> tuple[str, ...]:
    """What the (rows, 2 or 3) numbers before the labels are.

    The usual order yields to one that leaves no gap or overlap. A start and an end are so usual
    that they yield only if they cannot be right.
    """
    orders = _ORDERS[numbers.shape[1]]
    if named:  # Sonic Annotator writes the duration second, unless it is told to write ends
        orders = sorted(orders, key=lambda order: order[1] != "duration")
    if len(orders[0]) == 2 and fit_together(*spans(numbers, orders[0])):
        return orders[0]
    return next((order for order in orders if _tile(*spans(numbers, order))), orders[0])
