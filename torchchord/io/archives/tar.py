"""Tar archives: plain or compressed, in a file or a pipe, and several end to end."""

from __future__ import annotations

import functools
import itertools
import os
import sys
import tarfile
from collections.abc import Iterator
from tarfile import BLOCKSIZE, RECORDSIZE, ReadError
from typing import IO, Any, cast

from torchchord.core import limits
from torchchord.core.errors import bad_file, first_line, warn_of
from torchchord.io.archives.members import (
    BLOCK_BYTES,
    FAULTS,
    Content,
    Member,
    blocks_of,
    content_of,
    inflated,
    is_bomb,
    joined,
    member_of,
    too_large,
)
from torchchord.io.archives.samples import read_sidecar, with_sample_key
from torchchord.io.fingerprints import span_fingerprint
from torchchord.io.kinds import compression_of, is_tar_header, looks_like_audio, without_compression

#: Two blocks of zeros end an archive. More zeros then fill its last record.
_END = bytes(2 * BLOCKSIZE)
_LARGEST_RECORD = 8 << 20
#: Fewer bytes than this after the last archive cannot be a recording.
_FEW_BYTES = 4096


class _Stream:
    """A file or a pipe as ``tarfile`` needs it: inflated, and able to seek forward."""

    def __init__(self, file: IO[bytes], path: str | None) -> None:
        self._file, self._blocks = file, blocks_of(file)
        self._ahead, self._position = bytearray(), 0
        #: The file in which a worker finds a member at the same position, if there is one.
        self.path, self.is_compressed = path, False
        self.last_bytes = b""

    def inflate_if_compressed(self) -> None:
        if compression_of(self.peek(BLOCKSIZE)):
            self._blocks = inflated(itertools.chain([bytes(self._ahead)], self._blocks))
            self._ahead, self.path, self.is_compressed = bytearray(), None, True

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (block := next(self._blocks, b"")):
            self._ahead += block
        return bytes(self._ahead[:size])

    def read(self, size: int) -> bytes:
        if not 0 <= size <= limits.MAX_MEMBER_BYTES:  # members come in blocks, so this is a header
            raise ReadError("a header is invalid")
        if len(data := self.peek(size)) < size:
            raise ReadError("it ends early")
        del self._ahead[:size]
        self._position += size
        self.last_bytes = (self.last_bytes + data[-len(_END) :])[-len(_END) :]
        return data

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if self.path and position - len(_END) > self._position + len(self._ahead):
            self._ahead, self._position = bytearray(), self._file.seek(position - len(_END))
        while position != self._position:
            self.read(min(position - self._position, BLOCK_BYTES))


def members(file: IO[bytes], name: str, path: str | None, sidecars: bool) -> Iterator[Member]:
    """``path`` is given if other processes can open the ``file`` there and seek in it."""
    stream, size = _Stream(file, path), os.path.getsize(path) if path else 0
    index, last = 0, None
    try:
        stream.inflate_if_compressed()
        start = _start_of_archive(stream, 0, name)
        while start is not None:
            # One long-lived TarFile would keep every header, and treat a bad header as the end.
            tar = tarfile.TarFile(fileobj=cast(Any, stream))
            if (info := tar.next()) is None:
                raise ReadError("a header is invalid")
            if is_bomb(info.size, size if stream.is_compressed else sys.maxsize):
                raise bad_file(name, f"{too_large(info.name, info.size)}; nothing after it is read")
            member = member_of(info.name, index, _content(tar, info, stream, f"{name}/{info.name}"))
            if sidecars and info.isreg() and member.content is None:
                own = f"{name}/{info.name}"
                read = functools.partial(_read_now, tar, info, own)
                member = member._replace(fields=read_sidecar(own, info.size, read))
            stream.seek(tar.offset)
            # If a download stopped in this member, only the zeros after the member show it.
            is_in_doubt = stream.last_bytes == _END
            if is_in_doubt:
                start = _start_of_archive(stream, start, name)
            if not info.isdir():
                yield with_sample_key(member)
            index, last = index + 1, info.name
            del member  # or its bytes would be held beside those of the next
            if start is not None and not is_in_doubt:
                start = _start_of_archive(stream, start, name)
    except (tarfile.TarError, RecursionError, *FAULTS) as error:
        if last is None:
            raise bad_file(name, f"not a whole tar archive ({first_line(error)})") from None
        raise bad_file(name, f"cut or damaged after {last} ({first_line(error)})") from None


def _start_of_archive(stream: _Stream, start: int, name: str) -> int | None:
    """Moves on to the next header, and returns where that header's archive starts.

    ``start`` is where the present archive started. The result is None after the last archive.
    """
    if stream.peek(BLOCKSIZE) != bytes(BLOCKSIZE):
        return start
    zeros = 0
    while zeros <= _LARGEST_RECORD and (block := stream.peek(BLOCKSIZE)).startswith(b"\0"):
        zeros += len(stream.read(len(block) - len(block.lstrip(b"\0"))))
    # An empty archive may follow, and "tar -b" fills a larger record, whose size is a power of two.
    record = 1 << (zeros - len(_END)).bit_length()
    is_padding = zeros <= _LARGEST_RECORD and (stream.tell() - start) % record == 0
    if zeros > len(_END) + 2 * RECORDSIZE and not is_padding:
        raise ReadError("a long run of zeros follows, as in an unfinished download")
    stream.inflate_if_compressed()
    rest = stream.peek(_FEW_BYTES)
    if len(rest) == _FEW_BYTES or is_tar_header(rest) or (rest and zeros < len(_END)):
        return stream.tell()
    if rest:
        warn_of(name, f"passed over {len(rest)} bytes after its end")
    return None


def _read_span(path: str, start: int, size: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)


def _read_now(tar: tarfile.TarFile, info: tarfile.TarInfo, name: str) -> bytes:
    return joined(blocks_of(cast(IO[bytes], tar.extractfile(info))), name, info.size)


def _content(
    tar: tarfile.TarFile, info: tarfile.TarInfo, stream: _Stream, name: str
) -> Content | None:
    """A stream's member is read here and now, so that a fault in the stream ends the archive."""
    if (info.islnk() or info.issym()) and looks_like_audio(without_compression(name), bytes):
        return bad_file(name, f"a link to {info.linkname}, which is not followed")
    if not info.isreg():
        return None

    def start() -> bytes:
        return stream.peek(min(info.size, BLOCKSIZE))

    if stream.path is None or info.issparse():
        return content_of(name, info.size, start, functools.partial(_read_now, tar, info, name))
    span = os.path.abspath(stream.path), info.offset_data, info.size
    read = functools.partial(_read_span, *span)
    return content_of(name, info.size, start, read, functools.partial(span_fingerprint, *span))
