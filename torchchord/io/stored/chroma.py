"""Reading the ``bothchroma`` CSV files of the NNLS Chroma plugin, as in McGill Billboard."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchchord.core.errors import bad_file
from torchchord.core.limits import MAX_CHROMA_BYTES, MAX_HOURS, MAX_SECONDS
from torchchord.io.paths import StrPath
from torchchord.io.tables import Row, read_table
from torchchord.io.text import number, read_text, seconds

if TYPE_CHECKING:
    from torchchord.core.frames import Frames

#: Billboard's time stamps stand this long before the moment that a frame describes best.
_STAMP_TO_CENTRE = 2.5 * 2048 / 44100
#: If a Vamp host stamps the centre of each window, its first time is half a window.
_HALF_WINDOW = 8192 / 44100


class Chroma(NamedTuple):
    """One song's chroma in numpy: float32 (time, 24) ``values`` and (time + 1,) ``edges``."""

    values: np.ndarray
    edges: np.ndarray
    hop: float


def read_chroma(path: StrPath) -> Frames:
    """One song as a batch of one: 24 values per frame, treble first, starting at C.

    A row is an optional file name, a time, 12 bass values and 12 treble values, starting at A.
    """
    import torch

    from torchchord.core.frames import Frames

    chroma = read_chroma_arrays(path)
    values, edges = (torch.from_numpy(array)[None] for array in (chroma.values, chroma.edges))
    return Frames(values, torch.tensor([len(chroma.values)]), edges, chroma.hop)


def read_chroma_arrays(path: StrPath) -> Chroma:
    text = read_text(path, MAX_CHROMA_BYTES)
    table = _plain_table(text)
    if table is None or _first_fault(table):
        rows = read_table(text, path).rows
        table = np.array([_values(row, path) for row in rows], float).reshape(-1, 25)
        if fault := _first_fault(table):
            raise bad_file(path, fault[1], rows[fault[0]].place)
    if not len(table):
        raise bad_file(path, "no chroma found; expected rows of a time and 24 values")
    times = table[:, 0]
    hop = float(np.median(np.diff(times))) if len(times) > 1 else 2048 / 44100
    centred = abs(times[0] - _HALF_WINDOW) < 0.02
    centres = times - centred * times[0] + _STAMP_TO_CENTRE
    edges = np.r_[0, (centres[1:] + centres[:-1]) / 2, centres[-1] + hop / 2]
    values = np.hstack([np.roll(table[:, 13:], -3, 1), np.roll(table[:, 1:13], -3, 1)])
    return Chroma(values.astype(np.float32), edges.astype(np.float32), hop)


def _plain_table(text: str) -> np.ndarray | None:
    """Parse the plugin's own layout quickly with numpy. Returns None for any other layout."""
    first, _, rest = text.partition("\n")
    if not first.startswith('"') or '",' not in first or text.count(",") < 25:
        return None
    rows = first[first.rindex('",') + 1 :] + "\n" + rest
    if rows.count(",") != 25 * (rows.count("\n,") + 1):
        return None
    try:
        return np.loadtxt(io.StringIO(rows), delimiter=",", usecols=range(1, 26), ndmin=2)
    except ValueError:
        return None


def _values(row: Row, path: StrPath) -> list[float | None]:
    if len(fields := row.filled) != 25:
        raise bad_file(path, f"expected a time and 24 values, not {len(fields)} fields", row.place)
    return [seconds(fields[0]), *map(number, fields[1:])]


def _first_fault(table: np.ndarray) -> tuple[int, str] | None:
    steps = np.diff(table[:, 0])
    hop = np.median(steps) if len(steps) else 0
    checks = {
        "values must be numbers from 0 to a million": ~((table >= 0) & (table < 1e6)).all(1),
        f"past the limit of {MAX_HOURS} hours": table[:, 0] > MAX_SECONDS,
        "times must rise by at least a millisecond": np.diff(table[:, 0], prepend=-1) < 1e-3,
        "times must follow a steady hop": np.r_[False, np.abs(steps - hop) > hop / 4],
        "frames are a second or more apart; are these times seconds?": np.r_[False, steps >= 1],
    }
    return next(((int(bad.argmax()), cause) for cause, bad in checks.items() if bad.any()), None)
