"""Frames and their headers (2.4.1.3)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit

#: Samples in a granule.
GRANULE = 576
#: By the header's field: MPEG-2's, then MPEG-1's. Free format and the forbidden value have 0.
_KILOBITS = np.array(
    [
        [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0],
        [0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0],
    ]
)
RATES = (22050, 24000, 16000, 44100, 48000, 32000)
#: The header's sync word, version, layer and rate, which all frames of a stream share.
_SHARED = 0xFFFE0C00
_JOINT_STEREO, _MONO = 1, 3


class Format(NamedTuple):
    """What all frames of a regular stream have in common."""

    shared: int
    #: In a frame: 2 in MPEG-1, and 1 in MPEG-2.
    granules: int
    channels: int
    sample_rate: int
    #: Its place in ``RATES``.
    rate_index: int
    side_bytes: int


def format_of(start: bytes) -> Format | None:
    """The format of the Layer III frame that starts with these bytes, or None."""
    header = int.from_bytes(start[:4])
    first_version, rate = header >> 19 & 1, header >> 10 & 3
    if header & 0xFFF60000 != 0xFFF20000 or rate == 3:
        return None
    channels, index = 1 if header >> 6 & 3 == _MONO else 2, 3 * first_version + rate
    side_bytes = ((9, 17), (17, 32))[first_version][channels - 1]
    return Format(header & _SHARED, 1 + first_version, channels, RATES[index], index, side_bytes)


@inline
def header_at(data: np.ndarray, start: int) -> int:
    header = 0
    for byte in data[start : start + 4]:  # a slice ends with its array
        header = header << 8 | byte
    return header


@inline
def side_start(header: int) -> int:
    """Bytes before the side information. A CRC is passed over, as by FFmpeg."""
    return 4 if header >> 16 & 1 else 6


@inline
def is_mid_side(header: int) -> bool:
    return header >> 6 & 3 == _JOINT_STEREO and header >> 5 & 1 == 1


@inline
def _frame_bytes(header: int, format: Format) -> int:
    """A frame's length in bytes, or 0 if it does not belong to a regular stream of the format."""
    mode = header >> 6 & 3
    intensity_stereo = mode == _JOINT_STEREO and header >> 4 & 1 == 1
    if header & _SHARED != format.shared or (mode == _MONO) != (format.channels == 1):
        return 0
    kilobits = _KILOBITS[header >> 19 & 1, header >> 12 & 15]
    size = format.granules * GRANULE // 8 * 1000 * kilobits // format.sample_rate + (
        header >> 9 & 1
    )
    return 0 if intensity_stereo or size < side_start(header) + format.side_bytes else size


@jit
def find_frames(data: np.ndarray, format: Format, most: int) -> tuple[np.ndarray, bool]:
    """The edges of up to ``most`` whole frames from the first byte on, and whether more follow.

    Each lies within the bytes, and holds its header and its side information.
    """
    edges, count = np.zeros(most + 1, np.int64), 0
    size = _frame_bytes(header_at(data, 0), format)
    while count < most and size and edges[count] + size <= len(data):
        count += 1
        edges[count] = edges[count - 1] + size
        size = _frame_bytes(header_at(data, edges[count]), format)
    return edges[: count + 1], size > 0
