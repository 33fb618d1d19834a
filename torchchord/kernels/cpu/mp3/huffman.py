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
#: A word is looked up by its first 11 bits and, if it is longer, by 8 more.
_FIRST_BITS, _MORE_BITS = 11, 8


def _lookup_tables() -> tuple[np.ndarray, np.ndarray]:
    """An entry has a byte for each result of ``_word``, or is minus a row of the second table.

    Tables 0, 4 and 14 have no words, and give zeros without reading a bit.
    """
    first, more = np.zeros((34, 1 << _FIRST_BITS), np.int32), [np.zeros(1 << _MORE_BITS, np.int32)]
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
                signs = y.bit_count() if int(number) >= _QUADRUPLES else (x > 0) + (y > 0)
                fields = (x == 15) + (y == 15), x << 4 | y, len(word), len(word) + signs
                table[start : start + count] = int.from_bytes(bytes(fields))
    return first, np.stack(more)


_FIRST, _MORE = _lookup_tables()


@inline
def _word(start: np.uint64, bits: np.uint64, table: int) -> tuple[int, int, int, int]:
    """Looks up the word at the start of ``bits``. ``start`` need hold only its ``_FIRST_BITS``.

    Returns four values: the number of sizes that equal 15, the sizes as ``x << 4 | y``, the word's
    length, and that length with the sign bits.
    """
    entry = _FIRST[np.uint64(table), np.uint64(take(start, _FIRST_BITS)[0])]
    if entry < 0:
        entry = _MORE[-entry, take(take(bits, _FIRST_BITS)[1], _MORE_BITS)[0]]
    return entry >> 24, entry >> 16 & 255, entry >> 8 & 63, entry & 63


@inline
def _signed(size: int, bits: np.uint64) -> tuple[int, np.uint64]:
    """The signed line, and the bits that follow. A zero has no sign."""
    return -size if np.int64(bits) < 0 else size, bits << np.uint64(size != 0)


@inline
def _pairs(words: np.ndarray, place: int, table: int, linbits: int, lines: np.ndarray) -> int:
    """A pair has at most 19 + 2 (13 + 1) bits, so one ``peek`` holds it and the next one's start.

    The processor can thus look up the next word while it still reads this pair's lines.
    """
    start = peek(words, place)
    for pair in range(len(lines) // 2):
        bits = peek(words, place)
        escapes, sizes, length, used = _word(start, bits, table)
        used += escapes * linbits
        start, bits, place = take(bits, used)[1], take(bits, length)[1], place + used
        for which in range(2):
            size = sizes & 15 if which else sizes >> 4
            more, bits = take(bits, linbits if size == 15 else 0)
            lines[2 * pair + which], bits = _signed(size + more, bits)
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
        table = side.table_select[region]
        if _LINBITS[table]:
            place = _pairs(words, place, _WORDS_OF[table], _LINBITS[table], own)
        else:  # compiled without the work for linbits
            place = _pairs(words, place, table, 0, own)
    held = place <= side.end
    for first in range(big, len(lines), 4):
        bits = peek(words, place)
        _, sizes, length, used = _word(bits, bits, _QUADRUPLES + side.count1table_select)
        bits, place = take(bits, length)[1], place + used
        # The last quadruple may run past the granule's end, and is then dropped with all after it.
        sizes = sizes if place <= side.end else 0
        for which in range(min(4, len(lines) - first)):
            lines[first + which], bits = _signed(sizes >> 3 - which & 1, bits)
    return held
