"""Reading beats and chord boundaries."""

from __future__ import annotations

import re

import numpy as np

from torchchord.errors import bad_file
from torchchord.io.labels.annotations import column_role, is_json, parse_labels, time_scale
from torchchord.io.paths import StrPath
from torchchord.io.text import Row, read_rows, read_text, seconds, split_heading
from torchchord.limits import MAX_HOURS, MAX_SECONDS


def read_boundaries(path: StrPath) -> np.ndarray:
    """Rising times in seconds, from a file of beats or of segments.

    A row is a time and optionally its place in the bar, or a start, an end and any label. JSON
    and JAMS transcriptions serve too.
    """
    text = read_text(path)
    if is_json(text):
        return np.unique(parse_labels(text, path).intervals)
    heading, rows = split_heading(read_rows(text))
    if not rows:
        raise bad_file(path, "no times found; expected one time in seconds per row")
    names = heading[-1].fields if heading else []
    if len(names) < 2:
        rows = _rejoin_decimal_commas(rows, text, path)
    roles = [column_role(name) for name in names] if len(names) == len(rows[0].fields) else []
    column = roles.index("start") if "start" in roles else 0
    scale = time_scale(names[column]) if roles else 1.0
    starts = _times(rows, column, scale, path)
    if len(starts) > 1 and (np.diff(starts) < -1e-6).any():
        line = rows[int(np.argmax(np.diff(starts) < -1e-6)) + 1].line
        raise bad_file(path, "this time is earlier than the one before", line)
    last = roles.index("end") if "end" in roles else 1
    if "end" in roles or ("duration" not in roles and _are_intervals(rows, starts / scale)):
        starts = np.r_[starts, _times(rows, last, scale, path)]
    times = np.unique(starts)
    return times[np.diff(times, prepend=-1) > 1e-4]


def _times(rows: list[Row], column: int, scale: float, path: StrPath) -> np.ndarray:
    times = []
    for line, fields in rows:
        field = next((field for field in fields[column:] if field), "")
        time = seconds(field)
        if time is None or time * scale < -0.5:
            raise bad_file(path, f"{field[:40]!r} is not a time in seconds", line)
        if time * scale > MAX_SECONDS:
            raise bad_file(path, f"past the limit of {MAX_HOURS} hours", line)
        times.append(max(time * scale, 0.0))
    return np.array(times)


def _are_intervals(rows: list[Row], starts: np.ndarray) -> bool:
    """Whether the second column holds ends, rather than places in the bar."""
    ends = np.array([seconds(f[1]) if len(f) > 1 else None for _, f in rows], dtype=float)
    gaps = starts[1:] - ends[:-1]
    if not ((ends >= starts - 1e-6).all() and (gaps > -0.011).all()):
        return False
    counted = all(len(fields) == 2 and fields[1].isdigit() for _, fields in rows)
    return not counted or bool((gaps < 0.011).all())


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
