"""The rows of any table of labels or beats, as times and a label."""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchchord.chords.spelling import is_chord
from torchchord.core.errors import Place, UsageError, bad_file, warn_of
from torchchord.core.limits import MAX_HOURS, MAX_SECONDS
from torchchord.io.labels.columns import choose_columns, column_named
from torchchord.io.paths import StrPath
from torchchord.io.tables import Row, Table
from torchchord.io.text import is_time, number, seconds

#: Gaps and overlaps up to this many seconds are rounding.
SLACK = 0.011
#: Regions that were dragged by hand overlap by up to this many seconds.
DRAGGED = 0.1 + 1e-6
#: Labels that were shifted to fit a recording may start this many seconds before it.
_EARLIEST = 0.5
_SPAN = ("start", "end")
#: The orders in which tools write two or three numbers before a label, the most usual first.
_ORDERS: dict[int, list[tuple[str, ...]]] = {
    2: [_SPAN, ("start", "duration")],
    3: [
        ("start", "other", "duration"),  # Sonic Visualiser's regions
        ("start", "end", "other"),
        ("start", "duration", "other"),
        ("other", "start", "end"),
    ],
}
_TIMES = ("start", "end", "duration")
_TOO_MANY = "more fields than expected; name the columns, and put no decimal comma between commas"


class Entry(NamedTuple):
    place: Place
    start: float
    #: Infinite if the row gives a start alone.
    end: float
    label: str
    confidence: float | None = None
    #: The row's cells that are no times. One of them may be a beat's place in its bar.
    others: Sequence[str] = ()


def read_entries(table: Table, path: StrPath, *, chords: bool) -> list[Entry]:
    """One entry for each row. With ``chords``, a cell that may be part of a chord is an error."""
    if not table.rows:
        return []
    try:
        entries = [*(_by_name if table.header.fields else _by_position)(table, path, chords)]
    except UsageError as error:
        raise bad_file(path, error, table.header.place or table.rows[0].place) from None
    for before, entry in itertools.pairwise(entries):
        # A row without a length lasts until the next row, so such rows cannot be sorted.
        are_points = all(own.end in (math.inf, own.start) for own in (before, entry))
        if are_points and entry.start < before.start - 1e-6:
            raise bad_file(path, "this time is earlier than the one before", entry.place)
    return entries


def _by_name(table: Table, path: StrPath, chords: bool) -> Iterator[Entry]:
    names = list(table.header.fields)
    if not any(column_named(name).role in ("start", "label") for name in names):
        for index, name in enumerate(names):  # librosa's "beats" are times, unless they are counts
            if re.fullmatch(r"(?i)(down)?beats?", name) and not _are_counts(table.column(index)):
                names[index] += " time"
    chosen = choose_columns(names, chords=chords)
    times = {role: chosen[role] for role in _TIMES if role in chosen}
    scales = {role: column_named(names[index]).scale or 1.0 for role, index in times.items()}
    for index in (times[role] for role in times if scales[role] < 1):
        cells = [cell for cell in table.column(index) if not re.fullmatch(r"\d{0,3}", cell)]
        if cells and all(re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", cell) for cell in cells):
            raise UsageError(f"{names[index][:40]!r} may have separators of thousands; remove them")
    if chords and all(re.fullmatch("[A-GNX][#b]?", c) for c in table.column(chosen["label"])):
        for index, name in enumerate(names):
            rests = set(table.column(index)) - {"", "b", "maj", "major"}
            is_part = column_named(name).role == "part"
            if any(is_chord(f"C{rest}") and (is_part or not is_time(rest)) for rest in rests):
                raise UsageError(f"the column {name[:40]!r} holds a part of the chord; join them")
    for place, cells in table.rows:
        if cells[len(names) :]:
            raise bad_file(path, _TOO_MANY, place)
        fields = {role: cells[index] for role, index in chosen.items() if index < len(cells)}
        others = [cell for index, cell in enumerate(cells) if index not in times.values()]
        yield _entry(fields, scales, path, place)._replace(others=others)


def _by_position(table: Table, path: StrPath, chords: bool) -> Iterator[Entry]:
    """Each row is some numbers, and then any label."""
    table = _with_starts_in_front(table, path, chords)
    order = _number_order(table, chords)
    for place, cells in table.rows:
        # Any row may give a start alone, and a chord among such rows may still give an end.
        roles = list(_SPAN) if chords and len(order) == 1 else order
        if not any(map(is_time, cells[1:2])) and (len(cells) < 3 or len(order) == 1):
            roles = ["start"]
        fields, words = dict(zip(roles, cells, strict=False)), cells[len(roles) :]
        if chords and words[1:] and (last := number(words[-1])) is not None and 0 <= last <= 1:
            fields["confidence"] = words.pop()
        spare = [*filter(is_time, words)] if chords else [*itertools.takewhile(is_time, words)]
        if spare and (chords or spare[1:] or not spare[0].isdigit()):
            raise bad_file(path, _TOO_MANY, place)
        entry = _entry(fields | {"label": " ".join(words)}, {}, path, place)
        yield entry._replace(others=cells[2 if "end" in roles else 1 :])


def _with_starts_in_front(table: Table, path: StrPath, chords: bool) -> Table:
    """The table without blank cells and row numbers, and with a row for each time in a list."""
    indent = min(row.fields.index(row.filled[0]) if row.filled else 0 for row in table.rows)
    for row, start in zip(table.rows, table.column(indent), strict=True):
        if not start:
            raise bad_file(path, "the start is missing", row.place)
    table = table._replace(rows=[Row(row.place, row.filled) for row in table.rows])
    first, second = table.column(0), table.column(1)
    is_index = len(first) > 2 and "".join(first).isdigit() and not "".join(second).isdigit()
    if is_index and _rise(first) and _rise(second) and not _fit([first, second], _SPAN, gaps=True):
        return table._replace(rows=[Row(place, cells[1:]) for place, cells in table.rows])
    listed = Table([Row(place, [cell]) for place, cells in table.rows for cell in cells])
    are_pairs = all(len(row.fields) == 2 for row in table.rows)
    return listed if not (chords or are_pairs) and _rise(listed.column(0)) else table


def _number_order(table: Table, chords: bool) -> list[str]:
    """What the numbers before the labels are.

    Two numbers are a start and an end if they can be. Otherwise the order is taken that leaves no
    gap or overlap. For beats, the numbers after the first may also be counts or other values.
    """
    fronts = [[*itertools.takewhile(is_time, row.fields)] for row in table.rows]
    width = min(statistics.multimode(map(len, fronts)), key=lambda width: abs(width - 2))
    if width < 2:
        return ["start"]
    columns = [*zip(*(front for front in fronts if len(front) == width), strict=True)]
    if width > 2 and table.separator == "," and all("".join(own).isdigit() for own in columns):
        raise UsageError(_TOO_MANY)
    # Audacity's points have their time twice, and their labels may be numbers.
    orders = _ORDERS[2] if columns[0] == columns[1] else _ORDERS.get(width, [])
    if table.named:  # Sonic Annotator writes the duration second, unless it is told to write ends
        orders = sorted(orders, key=lambda order: order[1] != "duration")
    has_labels = any(row.fields[width:] for row in table.rows)
    tiling = [order for order in orders if _fit(columns, order, gaps=False)]
    if orders and _fit(columns, usual := orders[0], gaps=True):
        is_regions = has_labels and not tiling and (table.named or _are_counts(columns[1]))
        if is_regions or (len(usual) == 2 and (has_labels or not "".join(columns[1]).isdigit())):
            return [*usual, *["other"] * (width - len(usual))]
    if tiling or (chords and width == 2):
        return list((tiling or orders)[0])
    # The other columns must clearly not be times: each holds counts, or values that often fall.
    falls = [np.sum(np.diff(_numbers(column)) <= 0) > len(column) / 10 for column in columns]
    if chords or not all(falls[i] or _are_counts(columns[i]) for i in range(1, width)):
        raise UsageError(_TOO_MANY if width > 3 else "the numbers are ambiguous; name the columns")
    return ["start", *["other"] * (width - 1)]


def _numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array([*map(seconds, cells)], float)


def _rise(cells: Sequence[str]) -> bool:
    return bool((np.diff(_numbers(cells), prepend=-np.inf) > 0).all())


def _are_counts(cells: Sequence[str]) -> bool:
    """Whether all are whole numbers, or all are a bar and a place in it, as ``12.3`` is."""
    numbers = _numbers(cells)
    are_dotted = all(re.fullmatch(r"\d+\.([1-9]|1[12])", f"{value:g}") for value in numbers)
    return not (numbers % 1 > 0).any() or (are_dotted and 0.1 in np.diff(numbers).round(6))


def _fit(columns: Sequence[Sequence[str]], order: Sequence[str], *, gaps: bool) -> bool:
    """Whether the rows run forwards in that order with no overlap, and no gap unless ``gaps``."""
    numbers = {role: _numbers(own).clip(0) for role, own in zip(order, columns, strict=False)}
    starts = numbers["start"]
    ends = numbers["end"] if "end" in order else starts + numbers["duration"]
    by_time = np.lexsort((ends, starts))
    pauses = starts[by_time][1:] - ends[by_time][:-1]
    # After a start of 0, any end would also pass for a duration.
    is_proof = starts[:-1].any() or (len(pauses) and "end" in order)
    meet = (pauses >= -DRAGGED).all() if gaps else is_proof and (abs(pauses) <= SLACK).all()
    return bool(meet and (ends >= starts - 1e-6).all())


def _entry(fields: dict[str, str], scales: dict[str, float], path: StrPath, place: Place) -> Entry:
    """The entry for a row's cells, which ``fields`` holds by their roles."""
    times = {}
    for role in filter(fields.get, _TIMES):
        if (time := seconds(fields[role])) is None:
            cause = f"the {role} {fields[role][:40]!r} is not a time in seconds"
            raise bad_file(path, cause, place)
        times[role] = time * scales.get(role, 1.0)
    if (start := times.get("start")) is None:
        raise bad_file(path, "the start is missing", place)
    end = times.get("end", start + times.get("duration", math.inf))
    if min(start, end) < -_EARLIEST:
        raise bad_file(path, f"the time {min(start, end):g} is negative", place)
    if max(times.values()) > MAX_SECONDS or MAX_SECONDS < end < math.inf:
        raise bad_file(path, f"past the limit of {MAX_HOURS} hours; are the times seconds?", place)
    label, confidence = fields.get("label", ""), number(fields.get("confidence", ""))
    return Entry(place, max(start, 0.0), max(end, 0.0), label, confidence)


def check_within(last: float, seconds: float, path: object) -> None:
    """Warn if a file's ``last`` time lies far past the recording's length, ``seconds``.

    The recording may be an excerpt. It is an error if only another unit explains the times.
    """
    cause = f"its times run to {last:g}, but the recording ends at {seconds:.1f} s"
    if last > max(100 * seconds, 3600):
        raise bad_file(path, f"{cause}; give the times in seconds")
    if last > 1.1 * seconds + 2:
        warn_of(path, f"{cause}; are they seconds, and of this recording?")
