"""What a frame says of its granules, and where their main data lie (2.4.1.7)."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.mp3.bits import peek, take
from torchchord.kernels.cpu.mp3.frames import GRANULE, Format, header_at, is_mid_side, side_start

#: The most bytes by which a frame's main data may begin before it.
RESERVOIR = 511
#: The ``block_type`` of three short windows.
SHORT = 2

#: One channel of one granule, by the standard's names. ``start`` and ``end`` are bits of the main
#: data. A granule whose ``start`` is negative began before the stream did, and is silent.
_FIELDS = (
    "start end big_values global_gain scalefac_compress block_type region0_count region1_count "
    "preflag scalefac_scale count1table_select scfsi mid_side"
)
SIDE = np.dtype(
    [
        *((name, "i8") for name in _FIELDS.split()),
        ("table_select", "i8", 3),
        ("subblock_gain", "i8", 3),
    ]
)


@inline
def _read_granule(words: np.ndarray, place: int, first_version: bool, side: Any) -> bool:
    """Fills ``side``, whose ``start`` is known. Says whether it is regular."""
    length, bits = take(peek(words, place), 12)
    side.end = side.start + length
    side.big_values, bits = take(bits, 9)
    side.global_gain, bits = take(bits, 8)
    side.scalefac_compress, bits = take(bits, 4 if first_version else 9)
    window_switching, bits = take(bits, 1)
    side.block_type, bits = take(bits, 2 * window_switching)
    mixed_block, bits = take(bits, window_switching)
    for region in range(3 - window_switching):
        side.table_select[region], bits = take(bits, 5)
    for window in range(3 * window_switching):
        side.subblock_gain[window], bits = take(bits, 3)
    if not window_switching:
        side.region0_count, bits = take(bits, 4)
        side.region1_count, bits = take(bits, 3)
    side.preflag, bits = take(bits, 1 if first_version else 0)
    side.scalefac_scale, bits = take(bits, 1)
    side.count1table_select, bits = take(bits, 1)
    forbidden = window_switching and not side.block_type
    return not (forbidden or mixed_block or 2 * side.big_values > GRANULE)


@jit
def read_sides(
    data: np.ndarray,
    words: np.ndarray,
    edges: np.ndarray,
    format: Format,
    reservoir: np.ndarray,
    sides: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Fills the zeros of (frames, granules, channels) ``sides``, for frames with these ``edges``.

    Returns the ``reservoir`` with the frames' main data after it, and whether all is regular. Those
    are no more bytes than the frames have, and each is copied from within its frame.
    """
    main, filled = np.empty(len(reservoir) + edges[-1], np.uint8), len(reservoir)
    for index in range(filled):
        main[index] = reservoir[index]
    first_version, regular, used = format.granules == 2, True, 0
    for frame in range(len(sides)):
        header = header_at(data, edges[frame])
        first = edges[frame] + side_start(header)
        main_data_begin, bits = take(peek(words, 8 * first), 9 if first_version else 8)
        private = (5, 3)[format.channels - 1] if first_version else format.channels
        bits, start = take(bits, private)[1], 8 * (filled - main_data_begin)
        regular &= start >= used or used <= 0
        place = 8 * first + private + (9 + 4 * format.channels if first_version else 8)
        for granule in range(sides.shape[1]):
            for channel in range(sides.shape[2]):
                side = sides[frame, granule, channel]
                side.start, side.mid_side = start, is_mid_side(header)
                side.scfsi, bits = take(bits, 4 * granule)
                regular &= _read_granule(words, place, first_version, side)
                start, place = side.end, place + (59 if first_version else 63)
            both = sides[frame, granule]
            regular &= not both[0].mid_side or both[0].block_type == both[-1].block_type
        own, target = data[first + format.side_bytes : edges[frame + 1]], main[filled:]
        for index in range(len(own)):
            target[index] = own[index]
        filled, used = filled + len(own), start
        regular &= used <= 8 * filled
    return main[:filled], regular
