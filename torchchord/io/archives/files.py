"""Telling an archive, and reading any kind."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterator
from typing import Any, cast

from torchchord.core.errors import bad_file
from torchchord.io.archives import parquet, tar, zip
from torchchord.io.archives.members import Member
from torchchord.io.kinds import has_audio_suffix, has_magic
from torchchord.io.paths import STANDARD_INPUT, is_standard_input, regular_file_size
from torchchord.io.sources import head

_TAR_SUFFIXES = ".tar .tgz .tbz .tbz2 .txz .tar.gz .tar.bz2 .tar.xz .tar.zst".split()
_SUFFIXES = dict.fromkeys(_TAR_SUFFIXES, "tar") | {".zip": "zip", ".parquet": "parquet"}


def _kind_by_suffix(path: str) -> str | None:
    return next((kind for end, kind in _SUFFIXES.items() if path.lower().endswith(end)), None)


def _kind(path: str) -> str | None:
    """By content, or else by name, so that a damaged one is reported as what it was."""
    if has_audio_suffix(path) or has_magic(start := head(path, 262)):
        return None
    if start[257:] == b"ustar" or start.startswith(tar.COMPRESSED):
        return "tar"
    return {b"PK\3\4": "zip", b"PAR1": "parquet"}.get(start[:4]) or _kind_by_suffix(path)


def is_archive(path: str) -> bool:
    """Of a file that was named."""
    return is_standard_input(path) or _kind(path) is not None


def is_archive_in_folder(path: str) -> bool:
    """Only by name, since documents and models are zip files too. A table of results is none."""
    kind = _kind_by_suffix(path)
    return parquet.holds_audio(path) if kind == "parquet" else kind is not None


def members(path: str, groups: int = 1) -> Iterator[Member]:
    """The recordings in order, in at least so many ``groups`` if there are enough of them.

    An ``InputError`` at any point says that the rest cannot be read.
    """
    found = False
    for member in _members(path, groups):
        found = True
        yield member
    if not found:
        raise bad_file(STANDARD_INPUT if is_standard_input(path) else path, "no audio files here")


def _members(path: str, groups: int) -> Iterator[Member]:
    if is_standard_input(path):
        stream = io.BufferedReader(cast(Any, sys.stdin.buffer if sys.stdin else io.BytesIO()))
        try:
            yield from tar.members(stream, STANDARD_INPUT, None)
        finally:
            stream.detach()
    elif _kind(path) == "tar":
        try:
            file = open(path, "rb")  # noqa: SIM115
        except OSError as error:
            raise bad_file(path, error) from None
        with file:
            yield from tar.members(file, path, path if os.path.isfile(path) else None)
    else:
        regular_file_size(path)
        yield from zip.members(path) if _kind(path) == "zip" else parquet.members(path, groups)
