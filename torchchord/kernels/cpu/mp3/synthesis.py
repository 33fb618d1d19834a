"""From subbands straight to downsampled samples (2.4.3.2.2).

The polyphase filter bank and a front end's low-pass filter are both linear. So they are joined into
one filter, of which only the samples that are kept are computed. No index depends on the bytes.
"""

from __future__ import annotations

import functools

import numpy as np

from torchchord.kernels.cpu.jit import jit
from torchchord.kernels.cpu.samples import strided_sums

#: Subbands, and so samples in one time slot.
BANDS = 32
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
def joined_filters(taps: tuple[float, ...], subbands: int) -> np.ndarray:
    """(BANDS phases, slots, subbands), oldest slot first, for ``taps`` after the filter bank."""
    half, time = np.array(_HALF_WINDOW.split(), float) / 65536, np.arange(513)
    waves = np.cos(np.pi / 64 * (2 * np.arange(subbands)[:, None] + 1) * (time + 16))
    filters = np.array([np.convolve(wave * np.r_[half, half[-2::-1]], taps) for wave in waves])
    # A multiple of four slots leaves a vectorised loop little remainder.
    filters = np.pad(filters, ((0, 0), (0, -filters.shape[1] % (4 * BANDS))))
    return filters.reshape(subbands, -1, BANDS)[:, ::-1].T.astype(np.float32, order="C")


@jit
def synthesise(slots: np.ndarray, filters: np.ndarray, first: int, factor: int) -> np.ndarray:
    """Every ``factor``-th sample that (time, subbands) ``slots`` give, from the ``first`` on.

    Sample 0 is the first that has all its slots. Outputs that lie ``BANDS`` apart share a phase.
    """
    subbands = slots.shape[1]
    count = max(0, -((first - BANDS * (len(slots) - filters.shape[1] + 1)) // factor))
    each = -(-count // (8 * BANDS)) * 8
    # With zeros for the outputs that round each phase up to a multiple of eight.
    padded = np.zeros(slots.size + (first // BANDS + 9 * factor) * subbands, np.float32)
    for index, value in enumerate(slots.ravel()):
        padded[index] = value
    out = np.empty((BANDS, each), np.float32)
    for output in range(BANDS):
        slot, phase = divmod(first + output * factor, BANDS)
        strided_sums(
            padded[slot * subbands :], filters[phase].ravel(), factor * subbands, out[output]
        )
    return out.T.copy().ravel()[:count]
