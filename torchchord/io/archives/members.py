"""What the readers of archives yield, and which members of a tar or zip file are recordings."""

from __future__ import annotations

import bz2
import functools
import io
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

from torchchord.core import limits
from torchchord.core.errors import InputError, bad_file, first_line
from torchchord.io import kinds
from torchchord.io.sources import START_BYTES, NamedBytes, Source

BLOCK_BYTES = 1 << 16
FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError)
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "gz": functools.partial(zlib.decompressobj, 16 + zlib.MAX_WBITS),
    "bz2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
}


class Unread(NamedTuple):
    """A member that a worker can read itself. Both functions can be pickled."""

    read: Callable[[], bytes]
    fingerprint: Callable[[], str]


#: A member's bytes or samples, the way to read them, the path of the file that the member stands
#: for, or why it cannot be read.
Content = bytes | Unread | Source | InputError

Fields = Mapping[str, Any]


class Member(NamedTuple):
    name: str
    #: Members of one group are cheapest to read together.
    group: int
    #: Call it before asking for the next member, or not at all. None if this is no recording.
    content: Callable[[], Content] | None
    #: The sample that it belongs to: WebDataset's ``__key__``, or the index of a table's row.
    sample_key: str | None = None
    row: int | None = None
    #: The names by which ``--audio`` can choose this recording. The full name comes first.
    stems: tuple[str, ...] = ()
    #: The sample's fields from its row or its JSON sidecar. They are read only for ``--keep``.
    fields: Fields | InputError | None = None


def member_of(name: str, group: int, content: Content | None) -> Member:
    return Member(name, group, None if content is None else lambda: content)


def too_large(name: str, size: int) -> InputError | None:
    """The error for a member over the size limit, or None. Decoding holds a member in memory."""
    if size <= limits.MAX_MEMBER_BYTES:
        return None
    return bad_file(name, f"over the limit of {limits.MAX_MEMBER_BYTES >> 20} MB for a member")


def is_bomb(size: int, packed: int) -> bool:
    """Whether ``packed`` bytes that inflate to ``size`` are a zip bomb, too large even to skip."""
    return size > max(limits.MAX_MEMBER_BYTES, limits.MAX_INFLATION * packed)


def blocks_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(functools.partial(file.read, BLOCK_BYTES), b"")


def inflated(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Inflates one compressed stream after another, and passes on any plain bytes after them.

    ``gzip.open`` and its like would ignore or refuse a stream in another compression.
    """
    data = next(blocks, b"")
    while kind := kinds.compression_of(data):
        if kind not in _DECOMPRESSORS:
            raise OSError("Zstandard is not read; use: zstd -dc FILE | torchchord transcribe -")
        decompressor = _DECOMPRESSORS[kind]()
        while not decompressor.eof:
            block = decompressor.decompress(data, BLOCK_BYTES)
            data = getattr(decompressor, "unconsumed_tail", b"")  # only zlib hands input back
            if block:
                yield block
            elif not decompressor.eof and not (data := next(blocks, b"")):
                raise EOFError("it ends early")
        data = decompressor.unused_data.lstrip(b"\0")  # zeros may pad a stream
        while len(data) < START_BYTES and (block := next(blocks, b"")):
            data = (data + block).lstrip(b"\0")
    yield data
    yield from blocks


def joined(blocks: Iterable[bytes], name: str, size: int = 0) -> bytes:
    """Holds a member in memory once, where ``bytes.join`` would hold it twice."""
    whole = io.BytesIO(bytes(size))  # a buffer that grows may be copied
    for block in blocks:
        whole.write(block)
        if refusal := too_large(name, whole.tell()):
            raise refusal
    return whole.getvalue()


def _read_inflated(read: Callable[[], bytes], name: str) -> bytes:
    packed = io.BytesIO(read())
    try:
        return joined(inflated(blocks_of(packed)), name)
    except FAULTS as error:
        raise bad_file(name, f"cannot be unpacked ({first_line(error)})") from None


def content_of(
    name: str,
    size: int,
    start: Callable[[], bytes],
    read: Callable[[], bytes],
    fingerprint: Callable[[], str] | None = None,
) -> Content | None:
    """None for a member that would be no recording in a folder. ``1.wav.gz`` counts as ``1.wav``.

    Args:
        start, read: give the member's first bytes, and all of them.
        fingerprint: is given if ``read`` may be called later, and by another process.
    """
    plain_name = kinds.without_compression(name)
    if plain_name != name:
        read = functools.partial(_read_inflated, read, name)
    is_audio = kinds.looks_like_audio(plain_name, start)
    if is_audio is False:
        return None
    if refusal := too_large(name, size):
        return refusal
    if is_audio and fingerprint:
        return Unread(read, fingerprint)
    try:
        data = read()
    except InputError as error:
        return error
    return data if is_audio or kinds.opens_as_audio(NamedBytes(plain_name, data)) else None
