"""From subbands straight to downsampled samples (2.4.3.2.2).

The polyphase filter bank and a front end's low-pass filter are both linear. So they are joined into
one filter, of which only the samples that are kept are computed. No index depends on the file.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from torchchord.kernels.cpu.jit import jit
from torchchord.kernels.cpu.matrices import COLUMNS, ROWS, product

#: Subbands, and so samples in one time slot.
BANDS = 32
_TILE = 10 * COLUMNS
#: The synthesis window (table B.3) up to its middle, times 65,536 and without its changes of sign.
_HALF_WINDOW = (
    "0 -1 -1 -1 -1 -1 -1 -2 -2 -2 -2 -3 -3 -4 -4 -5 -5 -6 -7 -7 -8 -9 -10 -11 -13 -14 -16 -17 -19 "
    "-21 -24 -26 -29 -31 -35 -38 -41 -45 -49 -53 -58 -63 -68 -73 -79 -85 -91 -97 -104 -111 -117 "
    "-125 -132 -139 -147 -154 -161 -169 -176 -183 -190 -196 -202 -208 -213 -218 -222 -225 -227 "
    "-228 -228 -227 -224 -221 -215 -208 -200 -189 -177 -163 -146 -127 -106 -83 -57 -29 2 36 72 "
    "111 153 197 244 294 347 401 459 519 581 645 711 779 848 919 991 1064 1137 1210 1283 1356 "
    "1428 1498 1567 1634 1698 1759 1817 1870 1919 1962 2001 2032 2057 2075 2085 2087 2080 2063 "
    "2037 2000 1952 1893 1822 1739 1644 1535 1414 1280 1131 970 794 605 402 185 -45 -288 -545 "
    "-814 -1095 -1388 -1692 -2006 -2330 -2663 -3004 -3351 -3705 -4063 -4425 -4788 -5153 -5517 "
    "-5879 -6237 -6589 -6935 -7271 -7597 -7910 -8209 -8491 -8755 -8998 -9219 -9416 -9585 -9727 "
    "-9838 -9916 -9959 -9966 -9935 -9863 -9750 -9592 -9389 -9139 -8840 -8492 -8092 -7640 -7134 "
    "-6574 -5959 -5288 -4561 -3776 -2935 -2037 -1082 -70 998 2122 3300 4533 5818 7154 8540 9975 "
    "11455 12980 14548 16155 17799 19478 21189 22929 24694 26482 28289 30112 31947 33791 35640 "
    "37489 39336 41176 43006 44821 46617 48390 50137 51853 53534 55178 56778 58333 59838 61289 "
    "62684 64019 65290 66494 67629 68692 69679 70590 71420 72169 72835 73415 73908 74313 74630 "
    "74856 74992 75038 "
)


@functools.lru_cache(maxsize=16)
def joined_filters(taps: tuple[float, ...], subbands: int, factor: int, first: int) -> np.ndarray:
    """(outputs, subbands, slots), oldest slot first, for ``taps`` after the filter bank.

    The outputs are every ``factor``-th sample from sample ``first`` of a slot on, until the
    pattern repeats. Samples count from slot ``past_slots``, since earlier slots are only history.
    """
    half, time = np.array(_HALF_WINDOW.split(), float) / 65536, np.arange(513)
    waves = np.cos(np.pi / 64 * (2 * np.arange(subbands)[:, None] + 1) * (time + 16))
    filters = np.array([np.convolve(wave * np.r_[half, half[-2::-1]], taps) for wave in waves])
    samples = first + factor * np.arange(max(ROWS, BANDS // math.gcd(BANDS, factor)))
    past = past_slots(len(taps))
    lags = samples[:, None] + BANDS * (past - np.arange(past + samples[-1] // BANDS + 1))
    within = (lags >= 0) & (lags < filters.shape[1])
    by_subband = filters[:, lags * within] * within
    return by_subband.transpose(1, 0, 2).astype(np.float32, order="C")


def past_slots(taps: int) -> int:
    """How many slots before its own a sample depends on, after a filter of so many taps."""
    return (511 + taps) // BANDS


@jit
def synthesise(samples: np.ndarray, filters: np.ndarray, step: int, count: int) -> np.ndarray:
    """Applies the filters to (subbands, time) samples at ``count`` places, ``step`` slots apart.

    The slots are grouped by ``time % step``, so that the product reads consecutive values.
    """
    (outputs, subbands, slots), out = filters.shape, np.empty((count, len(filters)), np.float32)
    row, terms = _TILE + slots, np.arange(subbands * slots)
    starts = (terms // slots * step + terms % slots % step) * row + terms % slots // step
    rows, tile = np.zeros((subbands, step, row), np.float32), np.empty((outputs, _TILE), np.float32)
    for first in range(0, count, _TILE):
        for subband in range(subbands):
            for place in range(step):
                own, into = samples[subband, first * step + place :: step], rows[subband, place]
                for time in range(min(row, len(own))):
                    into[time] = own[time]
        product((filters, 0, len(starts)), (rows, 0, starts), (tile, 0, _TILE), outputs, _TILE)
        for time in range(min(_TILE, count - first)):
            for output in range(outputs):
                out[first + time, output] = tile[output, time]
    return out.ravel()
