"""Reading beats and chord boundaries."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

import numpy as np

from torchchord.core.errors import UsageError, bad_file, warn_of
from torchchord.core.limits import MAX_HOURS, MAX_SECONDS
from torchchord.io import tables
from torchchord.io.labels.documents import Document, is_json, is_xml, json_document, layer_document
from torchchord.io.labels.records import EARLIEST, to_entry
from torchchord.io.paths import StrPath
from torchchord.io.tables import Table, data_table, filled
from torchchord.io.text import Row, read_rows, read_text, seconds

_KINDS = {"segments": ("chord", "segment", "beat"), "beats": ("beat", "chord", "segment")}
_SAME_TIME = 1e-4
_NO_ENDS = np.empty(0)


class Cuts(NamedTuple):
    times: np.ndarray
    #: Those that start a bar, if they are beats and their file says so.
    bars: np.ndarray | None = None
    beat_length: float = 1.0


def read_boundaries(
    path: StrPath, *, unit: Literal["beats", "segments"] = "segments"
) -> np.ndarray:
    """Rising times in seconds, from a file of beats or of segments.

    A row is a time and optionally its place in the bar, or a start, an end and any label. JSON,
    JAMS and Sonic Visualiser's layers serve too. Of a JAMS file with both, ``unit`` picks the
    beats or the chords.
    """
    if unit not in _KINDS:
        raise UsageError(f"unit must be beats or segments, not {unit!r}")
    return read_cuts(path, unit).times


def read_cuts(path: StrPath, unit: str) -> Cuts:
    text, firsts = read_text(path), None
    if is_json(text):
        document = json_document(text, path, _KINDS[unit])
        if unit == "beats" and len(beats := document.facts.get("beats", ())):
            bars = document.facts["bars"]
            return Cuts(beats, bars if len(bars) else None, document.facts.get("beat_length", 1.0))
        starts, ends = _of_document(document, path)
    elif is_xml(text):
        starts, ends = _of_document(document := layer_document(text, path), path)
        firsts = _first_beats([[str(row.get("label"))] for _, row in document.records])
    else:
        starts, ends = _of_table(table := data_table(read_rows(text, path), path), text, path)
        firsts = _first_beats([filled(row) for row in table.rows])
    if not len(starts):
        raise bad_file(path, "no times found; expected one time in seconds per row")
    ordered = np.sort(starts)
    if len(repeats := ordered[1:][np.diff(ordered) <= _SAME_TIME]):
        others = f", like {len(repeats) - 1} more" * (len(repeats) > 1)
        warn_of(path, f"the time {repeats[0]:g} is there twice, and counts once{others}")
    times = np.unique(np.r_[starts, _own_ends(ends, ordered)])
    times = times[np.diff(times, prepend=-1) > _SAME_TIME]
    if unit != "beats" or firsts is None:
        return Cuts(times)
    return Cuts(times, times[np.isin(times, starts[firsts])])


def _first_beats(rows: list[list[str]]) -> np.ndarray | None:
    """Which rows start a bar, if some column counts the beats as ``1 2 3 1`` or ``7.1 7.2 8.1``."""
    for column in zip(*rows, strict=False):
        found = [re.fullmatch(r"(\d+)(?:[.,]0+)?|\d+[.:|](\d\d?)", cell) for cell in column]
        places = np.array([int(place[1] or place[2]) for place in found if place], float)
        if len(places) == len(rows) > 1 and (first := places.min()) <= 1:
            counted = (places[1:] == places[:-1] + 1) | (places[1:] == first)
            if counted.all() and (places[1:] == first).any() and places.max() > max(first, 1):
                return places == first
    return None


def _own_ends(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Those that are more than a slip away from the nearest start. ``starts`` are in order."""
    after = np.searchsorted(starts, ends)
    early = np.r_[starts, np.inf][after] - ends
    late = ends - np.r_[-np.inf, starts][after]
    overlapping = (late <= tables.DRAGGED) & (ends < ends.max(initial=0))
    return ends[(early > tables.SLACK) & ~overlapping]


def _of_document(document: Document, path: StrPath) -> tuple[np.ndarray, np.ndarray]:
    entries = [to_entry(record, path) for record in document.records]
    for entry in entries:
        if entry.end is not None and entry.end < entry.start - 1e-6:
            cause = f"it ends at {entry.end:g}, before its start at {entry.start:g}"
            raise bad_file(path, cause, entry.place)
    ends = [entry.end for entry in entries if entry.end is not None and document.kind != "beat"]
    return np.array([entry.start for entry in entries]), np.array(ends)


def _of_table(table: Table, text: str, path: StrPath) -> tuple[np.ndarray, np.ndarray]:
    names, rows = table.header, table.rows
    if not rows:
        return _NO_ENDS, _NO_ENDS
    if len(names) < 2:
        rows = _rejoin_decimal_commas(rows, text, path)
    names = names if len(names) == len(rows[0].fields) else []
    roles = [tables.column_role(name) for name in names]
    if "start" not in roles and "end" not in roles:
        roles, rows = _roles_by_fit(table._replace(rows=rows), roles)

    def times(column: int) -> np.ndarray:
        scale = tables.time_scale(names[column]) if column < len(names) else 1.0
        return _times(rows, column, scale, path)

    first = roles.index("start") if "start" in roles else 0
    starts = times(first)
    if (earlier := np.diff(starts) < -1e-6).any():
        line = rows[int(earlier.argmax()) + 1].line
        raise bad_file(path, "this time is earlier than the one before", line)
    if "end" in roles:
        return starts, times(roles.index("end"))
    if "duration" in roles:
        labelled = "label" in roles or not names
        return starts, starts + times(roles.index("duration")) if labelled else _NO_ENDS
    return starts, times(1) if first == 0 and _are_intervals(rows) else _NO_ENDS


def _roles_by_fit(table: Table, roles: list[str | None]) -> tuple[list[str | None], list[Row]]:
    """Of labelled regions, as for chords. Other tables keep the ``roles`` and rows they have."""
    numbers = tables.leading_numbers(table)
    if numbers is not None and len(numbers) == len(table.rows) and "duration" not in roles:
        order = tables.number_order(numbers, named=table.named)
        if tables.fit_together(*tables.spans(numbers, order)):
            return [*order], [Row(row.line, filled(row)) for row in table.rows]
    return roles, table.rows


def _times(rows: list[Row], column: int, scale: float, path: StrPath) -> np.ndarray:
    times, width = [], max(len(filled(row)) for row in rows)
    indent = min(len(row.fields) for row in rows if len(filled(row)) == width) - width
    for line, fields in rows:
        # Blanks may only pad a row. One that stands for a value must not shift the others.
        shifted = len(filled(Row(line, fields))) < width and not any(fields[column:][: indent + 1])
        field = "" if shifted else next((field for field in fields[column:] if field), "")
        time = seconds(field)
        if time is None or time * scale < -EARLIEST:
            raise bad_file(path, f"{field[:40]!r} is not a time in seconds", line)
        if time * scale > MAX_SECONDS:
            raise bad_file(path, f"past the limit of {MAX_HOURS} hours", line)
        times.append(max(time * scale, 0.0))
    return np.array(times)


def _are_intervals(rows: list[Row]) -> bool:
    """Whether the second column holds ends, rather than places in the bar."""
    pairs = [[seconds(field) for field in [*fields, ""][:2]] for _, fields in rows]
    starts, ends = np.array(pairs, dtype=float).T
    gaps = starts[1:] - ends[:-1]
    if not ((ends >= starts - 1e-6).all() and (gaps > -tables.SLACK).all()):
        return False
    counted = all(len(fields) == 2 and fields[1].isdigit() for _, fields in rows)
    return not counted or bool((gaps < tables.SLACK).all())


def _rejoin_decimal_commas(rows: list[Row], text: str, path: StrPath) -> list[Row]:
    """A lone ``1,25`` is one time, unless it could as well be second 1 and a place in the bar."""
    lines = text.split("\n")
    bare = [lines[row.line - 1].strip() for row in rows]
    if not all(re.fullmatch(r"\d+(,\d+)?", line) for line in bare) or "," not in "".join(bare):
        return rows
    if all(re.fullmatch(r"\d+,[1-9]", line) for line in bare):
        cause = f"{bare[0]!r} may be one number or two; write times with a decimal point"
        raise bad_file(path, cause, rows[0].line)
    return [Row(row.line, [line]) for row, line in zip(rows, bare, strict=True)]
