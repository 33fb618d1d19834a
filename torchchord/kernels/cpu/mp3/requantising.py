"""Scale factors, and from quantised lines to the spectrum (2.4.3.4.7)."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit_in_place
from torchchord.kernels.cpu.mp3.bits import peek, take
from torchchord.kernels.cpu.mp3.frames import GRANULE, Format
from torchchord.kernels.cpu.mp3.huffman import LARGEST, read_lines
from torchchord.kernels.cpu.mp3.side_information import SHORT

#: Where each scale factor band starts (table B.8), for each of ``frames.RATES``.
_LONG_BANDS = (
    "0 6 12 18 24 30 36 44 54 66 80 96 116 140 168 200 238 284 336 396 464 522 576",
    "0 6 12 18 24 30 36 44 54 66 80 96 114 136 162 194 232 278 332 394 464 540 576",
    "0 6 12 18 24 30 36 44 54 66 80 96 116 140 168 200 238 284 336 396 464 522 576",
    "0 4 8 12 16 20 24 30 36 44 52 62 74 90 110 134 162 196 238 288 342 418 576",
    "0 4 8 12 16 20 24 30 36 42 50 60 72 88 106 128 156 190 230 276 330 384 576",
    "0 4 8 12 16 20 24 30 36 44 54 66 82 102 126 156 194 240 296 364 448 550 576",
)
_SHORT_BANDS = (
    "0 4 8 12 18 24 32 42 56 74 100 132 174 192",
    "0 4 8 12 18 26 36 48 62 80 104 136 180 192",
    "0 4 8 12 18 26 36 48 62 80 104 134 174 192",
    "0 4 8 12 16 22 30 40 52 66 84 106 136 192",
    "0 4 8 12 16 22 28 38 50 64 80 100 126 192",
    "0 4 8 12 16 22 30 42 58 78 104 138 180 192",
)
#: There are 22 long bands, or 13 short ones in each of three windows.
MOST_BANDS = 39
_PRETAB = np.array([0] * 11 + [1, 1, 1, 1, 2, 2, 3, 3, 3, 2] + [0] * 18)
#: ``sign(x) |x| ** (4 / 3)``, from ``-LARGEST`` up.
_POWERS = (np.cbrt(_sizes := np.arange(-LARGEST, LARGEST + 1)) * np.abs(_sizes)).astype(np.float32)
#: By ``global_gain`` less the other gains, in quarters of an octave. Those take at most 8 * 7 for a
#: window and 4 * (15 + 3) for a band, so ``_LEAST_GAIN`` keeps the index positive.
_LEAST_GAIN = -192
_GAINS = (2 ** ((np.arange(_LEAST_GAIN, 256) - 210) / 4)).astype(np.float32)


def _partitions() -> np.ndarray:
    """(MPEG-1 or not, ``scalefac_compress``, short or not, 4 groups, 2): how many, and bits."""
    table = np.zeros((2, 512, 2, 4, 2), np.int16)
    for code, (low, high) in enumerate(zip("0000311122233344", "0123012312312323", strict=True)):
        table[1, code, :, :, 0] = (6, 5, 5, 5), (9, 9, 6, 12)
        table[1, code, :, :, 1] = np.repeat([int(low), int(high)], 2)
    for first, shape, counts in (
        (0, (5, 5, 4, 4), ((6, 5, 5, 5), (9, 9, 9, 9))),
        (400, (5, 5, 4, 1), ((6, 5, 7, 3), (9, 9, 12, 6))),
        (500, (4, 3, 1, 1), ((11, 10, 0, 0), (18, 18, 0, 0))),
    ):
        for code, bits in enumerate(np.ndindex(shape), first):
            table[0, code, :, :, 0], table[0, code, :, :, 1] = counts, bits
    return table


_PARTITIONS = _partitions()


class Bands(NamedTuple):
    """The lines to read for some subbands. The first axis is for long blocks, then for short."""

    long_edges: np.ndarray
    #: (2,): short blocks are coded band by band and window by window, so a band is read whole.
    counts: np.ndarray
    #: (2, GRANULE), for each line as it is coded: its scale factor's index, under ``MOST_BANDS``;
    #: and its place, under ``GRANULE``, when windows alternate.
    factor_of: np.ndarray
    place_of: np.ndarray


@functools.lru_cache(maxsize=64)
def bands_of(format: Format, subbands: int) -> Bands:
    long, short = (np.array(t[format.rate_index].split(), int) for t in (_LONG_BANDS, _SHORT_BANDS))
    band = np.repeat(np.arange(13), np.diff(short))
    factors = (3 * band[:, None] + np.arange(3)).ravel()
    places = np.argsort(factors, kind="stable")
    return Bands(
        long,
        np.array([18 * subbands, 3 * short[np.searchsorted(short, 6 * subbands)]]),
        np.array([np.repeat(np.arange(22), np.diff(long)), factors[places]], np.uint16),
        np.array([np.arange(GRANULE), places], np.uint16),
    )


@inline
def _read_scale_factors(words: np.ndarray, side: Any, format: Format, factors: np.ndarray) -> int:
    """Overwrite the previous granule's ``factors``, except for the groups that ``scfsi`` keeps.

    The groups hold at most 36 factors, of up to 4 bits each. Returns the place after the last.
    """
    short, place, band = np.int64(side.block_type == SHORT), side.start, 0
    groups = _PARTITIONS[format.granules - 1, side.scalefac_compress, short]
    for group in range(4):
        count, size = groups[group, 0], groups[group, 1]
        if short or not side.scfsi >> 3 - group & 1:
            for index in range(band, band + count):
                factors[index], place = take(peek(words, place), size)[0], place + size
        band += count
    for index in range(band, MOST_BANDS):
        factors[index] = 0
    return place


@inline
def _regions(side: Any, edges: np.ndarray) -> tuple[int, int]:
    """The lines at which the second and the third Huffman table take over. There are 23 edges."""
    if side.block_type:
        return 36 if side.block_type == SHORT else edges[8], GRANULE
    second = min(side.region0_count + side.region1_count + 2, 22)
    return edges[side.region0_count + 1], edges[second]


@jit_in_place
def add_spectrum(
    words: np.ndarray,
    side: Any,
    format: Format,
    bands: Bands,
    weight: float,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    spectrum: np.ndarray,
) -> bool:
    """Add one channel's lowest lines to the ``GRANULE`` of a spectrum. Says whether it is regular.

    ``work`` is the channel's scale factors, and room for as many gains and for ``GRANULE`` lines.
    """
    (factors, gains, room), short = work, np.int64(side.block_type == SHORT)
    lines, place = room[: bands.counts[short]], _read_scale_factors(words, side, format, factors)
    regular = read_lines(words, place, side, _regions(side, bands.long_edges), lines)
    factor_of, place_of = bands.factor_of[short], bands.place_of[short]
    preflag = not short and (side.preflag or side.scalefac_compress >= 500)
    for band in range(factor_of[len(lines) - 1] + 1):
        scale = (factors[band] + preflag * _PRETAB[band]) << 1 + side.scalefac_scale
        gain = side.global_gain - 8 * short * side.subblock_gain[band % 3] - scale
        gains[band] = weight * _GAINS[gain - _LEAST_GAIN]
    for line in range(len(lines)):
        spectrum[place_of[line]] += (
            _POWERS[np.uint64(lines[line] + LARGEST)] * gains[factor_of[line]]
        )
    return regular
