"""A granule's quantised lines, from the bottom up (2.4.3.4.6)."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline
from torchchord.kernels.cpu.mp3.bits import peek, take

#: By ``table_select``. Tables 16 to 23 have the words of 16, and 24 to 31 those of 24.
_LINBITS = np.array([0] * 16 + [1, 2, 3, 4, 6, 8, 10, 13, 4, 5, 6, 7, 8, 9, 11, 13])
_WORDS_OF = np.array([*range(16), *[16] * 8, *[24] * 8])
_QUADRUPLES = 32
#: The greatest size of a line.
LARGEST = 15 + 2**13 - 1
#: A word is looked up by its first 10 bits and, if it is longer, by 9 more.
_FIRST_BITS, _MORE_BITS = 10, 9


def _lookup_tables() -> tuple[np.ndarray, np.ndarray]:
    """An entry is ``length << 8 | x << 4 | y``, or minus a row of the second table.

    Tables 0, 4 and 14 have no words, and give zeros without reading a bit.
    """
    first, more = np.zeros((34, 1 << _FIRST_BITS), np.int16), [np.zeros(1 << _MORE_BITS, np.int16)]
    for text in Path(__file__).with_name("huffman.txt").read_text().split("\ntable ")[1:]:
        number, *rows = text.splitlines()
        for x, row in enumerate(rows):
            for y, word in enumerate(row.split()):
                table, rest, width = first[int(number)], word, _FIRST_BITS
                if len(word) > _FIRST_BITS:
                    if not table[prefix := int(word[:_FIRST_BITS], 2)]:
                        table[prefix] = -len(more)
                        more.append(np.zeros_like(more[0]))
                    table, rest, width = more[-table[prefix]], word[_FIRST_BITS:], _MORE_BITS
                start, count = int(rest, 2) << width - len(rest), 1 << width - len(rest)
                table[start : start + count] = len(word) << 8 | x << 4 | y
    return first, np.stack(more)


_FIRST, _MORE = _lookup_tables()


@inline
def _word(bits: np.uint64, table: int) -> tuple[int, int]:
    """The length of the next word, and its ``x << 4 | y``."""
    index, rest = take(bits, _FIRST_BITS)
    entry = _FIRST[np.uint64(table), np.uint64(index)]
    if entry < 0:
        entry = _MORE[-entry, take(rest, _MORE_BITS)[0]]
    return entry >> 8, entry & 255


@inline
def _signed(size: int, bits: np.uint64) -> tuple[int, np.uint64, int]:
    """The signed line, the bits that follow, and how many bits were read. A zero has no sign."""
    count = np.int64(size != 0)
    return size * (1 - 2 * take(bits, 1)[0]), bits << np.uint64(count), count  # type: ignore[return-value]


@inline
def _pairs(words: np.ndarray, place: int, table: int, lines: np.ndarray) -> int:
    """A pair has at most 19 + 2 (13 + 1) bits, so one ``peek`` holds it."""
    linbits, table = _LINBITS[table], _WORDS_OF[table]
    for pair in range(len(lines) // 2):
        bits = peek(words, place)
        length, sizes = _word(bits, table)
        bits, place = take(bits, length)[1], place + length
        for which in range(2):
            size = sizes & 15 if which else sizes >> 4
            escape = linbits if size == 15 else 0
            more, bits = take(bits, escape)
            lines[2 * pair + which], bits, count = _signed(size + more, bits)
            place += escape + count
    return place


@inline
def read_lines(
    words: np.ndarray, place: int, side: Any, regions: tuple[int, int], lines: np.ndarray
) -> bool:
    """Fills the first ``lines``, an even number, and says whether the granule held their bits.

    Each is written through a slice, or at an index that is compared with their number.
    """
    big = min(2 * side.big_values, len(lines))
    edges = 0, min(regions[0], big), min(regions[1], big), big
    for region in range(3):
        own = lines[edges[region] : edges[region + 1]]
        place = _pairs(words, place, side.table_select[region], own)
    held = place <= side.end
    for first in range(big, len(lines), 4):
        bits = peek(words, place)
        length, sizes = _word(bits, _QUADRUPLES + side.count1table_select)
        bits, place = take(bits, length)[1], place + length
        # The last quadruple may run past the granule's end, and is then dropped with all after it.
        signs = (sizes & 1) + (sizes >> 1 & 1) + (sizes >> 2 & 1) + (sizes >> 3 & 1)
        sizes, place = sizes if place + signs <= side.end else 0, place + signs
        for which in range(min(4, len(lines) - first)):
            lines[first + which], bits, _ = _signed(sizes >> 3 - which & 1, bits)
    return held
