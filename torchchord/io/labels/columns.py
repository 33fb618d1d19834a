"""What a table's columns hold: by their names, or else by how their numbers fit together."""

from __future__ import annotations

import functools
import itertools
import re

import numpy as np

from torchchord.io.tables import Table, filled, is_time
from torchchord.io.text import seconds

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
