"""Finding DTS and S/PDIF streams that pose as 16-bit samples, as on surround CDs."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from torchchord.io.sources import Encoded, open_bytes

#: How a frame starts, with the FFmpeg format that reads it. DTS comes in words of 14 or 16 bits,
#: in either byte order; S/PDIF bursts carry AC-3 and others.
_SYNCS = (
    (re.compile(rb"\xff\x1f\x00\xe8[\xf0-\xff]\x07"), "dts"),
    (re.compile(rb"\x1f\xff\xe8\x00\x07[\xf0-\xff]"), "dts"),
    (re.compile(rb"\xfe\x7f\x01\x80.[\xfc-\xff]", re.DOTALL), "dts"),
    (re.compile(rb"\x7f\xfe\x80\x01[\xfc-\xff]"), "dts"),
    (re.compile(rb"\x72\xf8\x1f\x4e"), "spdif"),
)
#: Three frames of any of them fit into so many bytes.
WINDOW = 1 << 15


class Bitstream(NamedTuple):
    format: str
    #: From its first frame to the end of the samples, in bytes of the file.
    span: tuple[int, int]


def steady_sync(data: bytes) -> tuple[re.Pattern[bytes], str] | None:
    """The kind of frame that starts three times at equal distances, as sound does not."""
    for sync, name in _SYNCS:
        starts = [found.start() for found in itertools.islice(sync.finditer(data), 3)]
        if len(starts) == 3 and starts[2] - starts[1] == starts[1] - starts[0] > 64:
            return sync, name
    return None


def find_bitstream(source: Encoded, start: int, end: int) -> Bitstream | None:
    """In those bytes of a file. A track may start with silence, so its middle is tried too."""
    with open_bytes(source) as file:

        def window(position: int) -> bytes:
            file.seek(position)
            return file.read(min(WINDOW, end - position))

        kind = steady_sync(window((start + end) // 2)) or steady_sync(window(start))
        for position in range(start, end, WINDOW - 8) if kind else ():
            if kind and (first := kind[0].search(window(position))):
                return Bitstream(kind[1], (position + first.start(), end))
    return None
