"""Zip archives. Only their directory is read here: each member is inflated by its worker."""

from __future__ import annotations

import bz2
import contextlib
import functools
import io
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator

from torchchord.core.errors import bad_file, first_line
from torchchord.io.archives.members import FAULTS, Member, content_of, member_of
from torchchord.io.archives.samples import read_sidecar, with_sample_key
from torchchord.io.sources import head

_FAULTS = (zipfile.BadZipFile, NotImplementedError, *FAULTS)
_ENCRYPTED, _SIZES_FOLLOW, _UTF8 = 1, 1 << 3, 1 << 11
#: A member's own header: a mark, flags, method, CRC, and the sizes of the packed and the unpacked
#: data, of the name and of an extra field.
_HEADER, _MARK = struct.Struct("<4s2xHH4xIIIHH"), b"PK\3\4"


@contextlib.contextmanager
def _opened(path: str, info: zipfile.ZipInfo) -> Iterator[io.BufferedIOBase]:
    """Open one member. ``ZipFile`` would reread the directory, and inflate bzip2 unbounded."""
    with open(path, "rb") as file:
        file.seek(info.header_offset)
        mark, *_, name_size, extra_size = _HEADER.unpack(
            file.read(_HEADER.size).ljust(_HEADER.size)
        )
        if mark != _MARK:
            raise zipfile.BadZipFile("its header is missing")
        file.seek(name_size + extra_size, os.SEEK_CUR)
        bzip2 = info.compress_type == zipfile.ZIP_BZIP2
        with bz2.open(file) if bzip2 else zipfile.ZipExtFile(file, "r", info) as member:
            yield member


def _read(path: str, info: zipfile.ZipInfo, name: str) -> bytes:
    if info.flag_bits & _ENCRYPTED:
        raise bad_file(name, "it is encrypted")
    try:
        with _opened(path, info) as member:
            data = member.read(info.file_size)
    except _FAULTS as error:
        raise bad_file(name, f"cannot be unpacked ({first_line(error)})") from None
    if len(data) < info.file_size or (
        info.compress_type == zipfile.ZIP_BZIP2 and zlib.crc32(data) != info.CRC
    ):
        raise bad_file(name, "cannot be unpacked (it is not what the directory says)")
    return data


def _head(path: str, info: zipfile.ZipInfo) -> bytes:
    with contextlib.suppress(*_FAULTS), _opened(path, info) as member:
        return member.read(12)
    return b""


def _crc(info: zipfile.ZipInfo) -> str:
    """The directory's checksum serves as a fingerprint, so that nothing need be inflated."""
    return f"{info.CRC:08x}{info.file_size:08x}"


def _name(info: zipfile.ZipInfo) -> str:
    """macOS and Linux write UTF-8 without saying so, and some Windows programs backslashes."""
    name = info.filename
    if not info.flag_bits & _UTF8:
        with contextlib.suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")


def _directory(path: str) -> Iterator[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(path) as archive:
            found = sorted(archive.infolist(), key=lambda info: info.header_offset)
    except (*_FAULTS, ValueError) as error:
        yield from _before_the_cut(path)
        raise bad_file(path, f"cut or damaged: it has no directory ({first_line(error)})") from None
    yield from found
    if found and found[0].header_offset and head(path, len(_MARK)) == _MARK:
        raise bad_file(path, "its directory leaves out its first members; were two files joined?")


def members(path: str, sidecars: bool) -> Iterator[Member]:
    whole = os.path.abspath(path)
    for index, info in enumerate(_directory(path)):
        if not (own := _name(info)).endswith("/"):
            name = f"{path}/{own}"
            start = functools.partial(_head, whole, info)
            read = functools.partial(_read, whole, info, name)
            content = content_of(name, info.file_size, start, read, functools.partial(_crc, info))
            fields = read_sidecar(name, info.file_size, read) if sidecars and not content else None
            yield with_sample_key(member_of(own, index, content))._replace(fields=fields)


def _before_the_cut(path: str) -> Iterator[zipfile.ZipInfo]:
    """The whole members of an archive that has lost its directory, from their own headers."""
    with contextlib.suppress(OSError, struct.error), open(path, "rb") as file:
        end = os.path.getsize(path)
        while True:
            info = zipfile.ZipInfo()
            info.header_offset = file.tell()
            mark, info.flag_bits, info.compress_type, info.CRC, *sizes = _HEADER.unpack(
                file.read(_HEADER.size)
            )
            info.compress_size, info.file_size, name_size, extra_size = sizes
            encoding = "utf-8" if info.flag_bits & _UTF8 else "cp437"
            info.filename = file.read(name_size).decode(encoding, "replace")
            stop = file.seek(extra_size + info.compress_size, os.SEEK_CUR)
            if mark != _MARK or info.flag_bits & _SIZES_FOLLOW or stop > end:
                return
            yield info
