"""Tar archives: plain or compressed, in a file or a pipe, and several end to end."""

from __future__ import annotations

import bz2
import functools
import gzip
import io
import lzma
import os
import sys
import tarfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, Self, cast

from torchchord.core import limits
from torchchord.core.errors import InputError, bad_file, first_line
from torchchord.io.archives.members import Content, Member, is_bomb, too_large
from torchchord.io.kinds import is_audio_member

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZSTD = b"\x28\xb5\x2f\xfd"
COMPRESSED = (*_COMPRESSIONS, _ZSTD)
#: An archive is padded with fewer blocks of zeros. More are a hole, as in a broken download.
_MOST_ZEROS = 1 << 14
_SKIPPED_AT_ONCE = 1 << 20


class _Forward:
    """Lets ``tarfile`` seek ahead in a stream, which copies less than its own stream mode."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._position = stream, 0

    def read(self, size: int) -> bytes:
        if size > limits.MAX_MEMBER_BYTES:  # members are checked before, so this is a header
            raise tarfile.ReadError("a header is absurdly long")
        data = self._stream.read(size)
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        while self.read(min(max(position - self._position, 0), _SKIPPED_AT_ONCE)):
            pass

    def seekable(self) -> bool:
        return True


class _Header(tarfile.TarInfo):
    """``tarfile`` would take a cut or damaged header for the end."""

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Self:
        zeros = vars(tar).pop("zeros", 0)
        try:
            return super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            # The kinds of error are private.
            kind = type(error).__name__
            if kind == "EOFHeaderError" and zeros < _MOST_ZEROS:
                vars(tar)["zeros"] = zeros + 1
                raise
            if kind == "EmptyHeaderError" and zeros:
                raise
            cut = kind in ("EmptyHeaderError", "TruncatedHeaderError")
            raise tarfile.ReadError("it ends early" if cut else "a header is invalid") from None


def _read_span(path: str, start: int, size: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)


def members(file: io.BufferedReader, name: str, path: str | None) -> Iterator[Member]:
    """``path`` is the ``file``'s, if others can open it and seek in it."""
    start, size = file.peek(8), os.path.getsize(path) if path else 0
    if start.startswith(_ZSTD):
        raise bad_file(name, "Zstandard is not read; use: zstd -dc FILE | torchchord transcribe -")
    inflate = next((use for mark, use in _COMPRESSIONS.items() if start.startswith(mark)), None)
    if start[257:262] == b"ustar":  # a first member's name may start like a compression
        inflate = None
    path = None if inflate else path
    stream: Any = file if path else _Forward(inflate(file) if inflate else file)
    last = None
    try:
        with tarfile.open(None, "r:", stream, tarinfo=_Header, ignore_zeros=True) as tar:
            for index, info in enumerate(iter(tar.next, None)):
                cast(Any, tar).members.clear()  # or it would keep every header
                whole = f"{name}/{info.name}"
                if path and tar.offset > size:
                    raise tarfile.ReadError("it ends early")
                if is_bomb(info.size, size if inflate else sys.maxsize):
                    cause = f"{too_large(info.name, info.size)}; nothing after it is read"
                    raise bad_file(name, cause)
                content = _content(tar, info, whole, path)
                if content is not None:
                    yield Member(info.name, index, functools.partial(_same, content))
                last = info.name
    except (tarfile.TarError, OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if last is None:
            raise bad_file(name, f"not a whole tar archive ({first_line(error)})") from None
        raise bad_file(name, f"cut or damaged after {last} ({first_line(error)})") from None


def _same(content: Content | InputError) -> Content | InputError:
    return content


def _content(
    tar: tarfile.TarFile, info: tarfile.TarInfo, name: str, path: str | None
) -> Content | InputError | None:
    """None for what is no recording. A stream is read here, so that its faults end the archive."""
    if not info.isreg():
        linked = (info.islnk() or info.issym()) and is_audio_member(info.name, lambda: b"")
        return (
            bad_file(name, f"a link to {info.linkname}, which is not followed") if linked else None
        )
    file = functools.cache(lambda: cast(io.BufferedReader, tar.extractfile(info)))
    if not is_audio_member(info.name, lambda: file().peek(12)):
        return None
    if refusal := too_large(name, info.size):
        return refusal
    if path and not info.issparse():
        return functools.partial(_read_span, os.path.abspath(path), info.offset_data, info.size)
    return file().read()
