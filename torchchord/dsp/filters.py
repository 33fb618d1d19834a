"""The decimation filter, which the numpy and the torch form share."""

from __future__ import annotations

import functools
import math

import numpy as np

#: The least by which aliases are weakened, unless a front end asks for more.
CHROMA_ATTENUATION_DB = 40
#: Outputs per row of the product. Fewer would waste vector lanes, more would multiply zeros.
_ROW_OUTPUTS = 8


def lowpass_taps(
    factor: int, passband: float, attenuation: float = CHROMA_ATTENUATION_DB
) -> np.ndarray:
    """A Kaiser filter that keeps aliases out of ``passband`` (in cycles per input sample).

    It spans a whole number of rows, and attenuates as much as that length allows.
    """
    gain_per_row = 2.285 * 2 * math.pi * (1 - 2 * passband * factor) * _ROW_OUTPUTS
    rows = math.ceil((attenuation - 8) / gain_per_row)
    half = rows * _ROW_OUTPUTS * factor // 2
    window = np.kaiser(2 * half + 1, 0.1102 * (rows * gain_per_row - 0.7))
    taps = np.sinc(np.arange(-half, half + 1) / factor) * window
    return taps / taps.sum()


@functools.lru_cache(maxsize=64)
def row_matrices(
    factor: int, passband: float, attenuation: float = CHROMA_ATTENUATION_DB
) -> np.ndarray:
    """(2, size, outputs): with the samples as rows of ``size``, the filter is two products.

    Row ``r`` of the output is ``rows[r] @ matrices[0] + rows[r + 1] @ matrices[1]``, so overlapping
    windows are never copied. Output ``j`` is centred on input ``j * factor + size / 2``.
    """
    taps = lowpass_taps(factor, passband, attenuation) if factor > 1 else np.array([0, 1.0, 0])
    size = len(taps) - 1
    columns = np.zeros((2 * size, size // factor), np.float32)
    for column in range(size // factor):
        columns[column * factor : column * factor + len(taps), column] = taps
    return columns.reshape(2, size, -1)
