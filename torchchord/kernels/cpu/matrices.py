"""Products and transposes of matrices whose rows may overlap in memory. No index is checked.

A BLAS library would have to copy such rows first.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.lanes import LANES, interleaved, load_at, spread, spread_at, store_at

#: The smallest product. Its 12 sums, three inputs and one weight fill the 16 vector registers.
ROWS, COLUMNS = 4, 3 * LANES
#: A contiguous array, the place in it at which a matrix begins, and the distance between its rows.
Strided = tuple[np.ndarray, int, int]


@inline
def _get(array: np.ndarray, at: int) -> Any:
    return load_at(array, at), load_at(array, at + LANES), load_at(array, at + 2 * LANES)


@inline
def _plus(sums: Any, weight: Any, values: Any) -> Any:
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@inline
def _put(out: np.ndarray, place: int, sums: Any) -> None:
    store_at(out, place, sums[0])
    store_at(out, place + LANES, sums[1])
    store_at(out, place + 2 * LANES, sums[2])


@jit
def product(left: Strided, right: Any, out: Strided, rows: int, columns: int) -> None:
    """Writes ``left @ right``, which must have at least ``ROWS`` rows and ``COLUMNS`` columns.

    ``right`` is an array, a place in it, and each row's offset from that place. A last group of
    rows or columns that would be incomplete overlaps the group before it.
    """
    (weights, start, apart), (source, first, offsets), (result, place, stride) = left, right, out
    for column in range(0, columns, COLUMNS):
        x = min(column, columns - COLUMNS)
        for row in range(0, rows, ROWS):
            y = min(row, rows - ROWS)
            a = b = c = d = spread(0), spread(0), spread(0)
            for k in range(np.uint64(len(offsets))):
                values, at = _get(source, first + x + offsets[k]), start + y * apart + np.int64(k)
                a = _plus(a, spread_at(weights, at), values)
                b = _plus(b, spread_at(weights, at + apart), values)
                c = _plus(c, spread_at(weights, at + 2 * apart), values)
                d = _plus(d, spread_at(weights, at + 3 * apart), values)
            to = place + x + y * stride
            _put(result, to, a)
            _put(result, to + stride, b)
            _put(result, to + 2 * stride, c)
            _put(result, to + 3 * stride, d)


@inline
def _four_rows(array: np.ndarray, at: int, apart: int) -> Any:
    first, second = load_at(array, at), load_at(array, at + apart)
    return first, second, load_at(array, at + 2 * apart), load_at(array, at + 3 * apart)


@inline
def _interleaved_halves(v: Any) -> Any:
    first = interleaved(v[0], v[4]) + interleaved(v[1], v[5])
    return first + interleaved(v[2], v[6]) + interleaved(v[3], v[7])


@jit
def transpose(matrix: Strided, out: Strided, rows: int, columns: int) -> None:
    """Writes the transpose of a matrix, which must have at least ``LANES`` rows and columns."""
    (source, first, apart), (result, place, stride) = matrix, out
    for column in range(0, columns, LANES):
        x = min(column, columns - LANES)
        for row in range(0, rows, LANES):
            y = min(row, rows - LANES)
            at = first + y * apart + x
            v = _four_rows(source, at, apart) + _four_rows(source, at + 4 * apart, apart)
            v = _interleaved_halves(_interleaved_halves(_interleaved_halves(v)))
            for lane in range(LANES):
                store_at(result, place + (x + lane) * stride + y, v[lane])
