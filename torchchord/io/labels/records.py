"""The rows of any label file as named fields, and those as times and a label."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchchord.core.errors import Place, bad_file, warn_of
from torchchord.core.limits import MAX_HOURS, MAX_SECONDS
from torchchord.io.paths import StrPath
from torchchord.io.tables import (
    Table,
    column_role,
    data_table,
    filled,
    is_time,
    leading_numbers,
    number_order,
    pass_over,
    time_scale,
)
from torchchord.io.text import Row, read_rows, seconds

#: Labels that were shifted to fit a recording may start this many seconds before it.
EARLIEST = 0.5
_TOO_MANY = "more fields than expected; with decimal commas, separate fields by tabs or semicolons"

Record = tuple[Place, dict[str, Any]]


class Entry(NamedTuple):
    place: Place
    start: float
    #: None if the row gives a start alone.
    end: float | None
    label: str | None
    confidence: float | None = None


def table_records(text: str, path: StrPath) -> Iterator[Record]:
    rows = read_rows(text, path)
    for index, row in enumerate(rows[:20]):
        roles = {column_role(name) for name in row.fields}
        if "start" in roles and roles & {"label", "value"} and not is_time(filled(row)[0]):
            return _by_name(rows[:index], row, rows[index + 1 :], path)
    return _by_position(data_table(rows, path), text, path)


def _by_name(titles: list[Row], header: Row, rows: list[Row], path: StrPath) -> Iterator[Record]:
    if rows:
        pass_over(titles, rows[0], path)
    names = [f"{name} {index}" for index, name in enumerate(header.fields)]
    for line, fields in rows:
        # Joined files repeat their header, and Audacity gives frequencies a row of their own.
        if fields != header.fields and fields[0] != "\\":
            if any(fields[len(names) :]):
                raise bad_file(path, _TOO_MANY, line)
            yield line, dict(zip(names, fields, strict=False))


def _by_position(table: Table, text: str, path: StrPath) -> Iterator[Record]:
    if not table.rows:
        return
    names = _names_of_numbers(table, text)
    with_ends = [row for row in table.rows if len(filled(row)) > 2 and is_time(filled(row)[1])]
    indent = min(map(_indent, with_ends), default=None)
    for row in table.rows:
        fields = filled(row)
        if len(fields) == 2 and not is_time(fields[1]):
            if indent is not None and _indent(row) > indent:
                raise bad_file(path, "the start is missing", row.line)
            yield row.line, {names[0]: fields[0], "label": fields[1]}
            continue
        if len(fields) <= len(names):
            raise bad_file(path, "expected a start, an end and a label", row.line)
        words = fields[len(names) :]
        if is_time(words[0]):
            raise bad_file(path, _TOO_MANY if words[1:] else "the label is missing", row.line)
        record: dict[str, Any] = dict(zip(names, fields, strict=False))
        if words[1:] and is_time(words[-1]) and not words[-1].isdigit():
            record["confidence"] = words.pop()
        yield row.line, record | {"label": " ".join(words)}


def _indent(row: Row) -> int:
    return next(index for index, field in enumerate(row.fields) if field)


def _names_of_numbers(table: Table, text: str) -> list[str]:
    numbers, first = leading_numbers(table), table.rows[0]
    # Between commas, three whole numbers may as well be two with a decimal comma.
    if numbers is None or (numbers.shape[1] == 3 and _whole_between_commas(table, text)):
        names = ["start", "end"]
    else:
        names = list(number_order(numbers, named=table.named))
    if len(table.header) == len(filled(first)) > len(names):
        if column_role(table.header[1]) == "duration" and len(names) == 2:
            names[1] = "duration"
        names = [n + " ms" * (time_scale(h) < 1) for n, h in zip(names, table.header, strict=False)]
    return names


def _whole_between_commas(table: Table, text: str) -> bool:
    whole = all(field.isdigit() for row in table.rows for field in filled(row)[:2])
    return whole and "." not in text and re.search(r"\d,\d+,\d+,", text) is not None


def to_entry(record: Record, path: StrPath) -> Entry:
    place, fields = record
    found: dict[str, Any] = {}
    for name, value in fields.items():
        role = column_role(name)
        if role is None or role in found or value is None or value == "":
            continue
        if role in ("label", "value"):
            found[role] = str(value)
            continue
        amount = seconds(str(value).strip())
        if amount is None and role != "confidence":
            raise bad_file(path, f"the {role} {str(value)[:40]!r} is not a time in seconds", place)
        found[role] = None if amount is None else amount * time_scale(name)
    if "start" not in found:
        raise bad_file(path, "the start is missing", place)
    start = found["start"]
    end = found.get("end", start + found["duration"] if "duration" in found else None)
    if min(start, end or 0) < -EARLIEST:
        raise bad_file(path, f"the time {min(start, end or 0):g} is negative", place)
    if max(start, end or 0) > MAX_SECONDS:
        raise bad_file(path, f"past the limit of {MAX_HOURS} hours; are the times seconds?", place)
    # Beside a label, a value is a number of Sonic Visualiser's, or else the label's own name.
    words = [found[role] for role in found if role in ("label", "value")]
    label = next((word for word in words if not is_time(word)), None)
    return Entry(place, max(start, 0.0), end and max(end, 0.0), label, found.get("confidence"))


def check_within(last: float, seconds: float, path: object) -> None:
    """Warn if a file's ``last`` time lies far past a recording of so many seconds."""
    if last > 1.1 * seconds + 2:
        cause = f"its times run to {last:g}, but the recording ends at {seconds:.1f} s"
        warn_of(path, f"{cause}; are they seconds, and of this recording?")
