"""Checking a WAV file's header against its size. Recorders that crash or stream get it wrong."""

from __future__ import annotations

import struct
from typing import BinaryIO, Literal, NamedTuple

from torchchord.io.sources import Encoded, open_bytes

#: Sizes from here up are what programs write when they cannot know the length.
_UNKNOWN_SIZE = 0x7FFF0000


class Verdict(NamedTuple):
    """``short``: samples follow where the header ends them. ``cut``: the file ends early."""

    size: Literal["right", "short", "cut"]
    #: Where the samples are, in bytes of the file.
    span: tuple[int, int]
    bytes_per_second: int
    promised_seconds: float = 0.0


def check_header(source: Encoded, file_size: int) -> Verdict | None:
    """None for anything that is not a RIFF WAVE file."""
    with open_bytes(source) as file:
        head = file.read(12)
        if head[:4] != b"RIFF" or head[8:] != b"WAVE":
            return None
        position, bytes_per_second = 12, 0
        while chunk := _chunk_at(file, position):
            name, size = chunk
            if name == b"fmt " and len(fields := file.read(12)) == 12:
                bytes_per_second = struct.unpack("<I", fields[8:])[0]
            start, position = position + 8, position + 8 + size
            if name == b"data":
                if position > file_size and size < _UNKNOWN_SIZE and bytes_per_second:
                    return Verdict(
                        "cut", (start, file_size), bytes_per_second, size / bytes_per_second
                    )
                ends = (position, position + size % 2)
                honest = position <= file_size and any(_only_tags(file, e, file_size) for e in ends)
                span = start, position if honest else file_size
                return Verdict("right" if honest else "short", span, bytes_per_second)
            position += size % 2
    return None


def _chunk_at(file: BinaryIO, position: int) -> tuple[bytes, int] | None:
    file.seek(position)
    header = file.read(8)
    if len(header) < 8 or not all(32 <= byte < 127 for byte in header[:4]):
        return None
    return header[:4], struct.unpack("<I", header[4:])[0]


def _only_tags(file: BinaryIO, position: int, file_size: int) -> bool:
    """Whether what follows ``position`` is metadata rather than more samples."""
    if file_size - position < 8:
        return True
    file.seek(position)
    if file.read(8).startswith((b"TAG", b"ID3", b"APETAGEX")):
        return True
    chunk = _chunk_at(file, position)
    return chunk is not None and position + 8 + chunk[1] <= file_size + 1
