"""Telling whether a file is an archive, and reading an archive of any kind."""

from __future__ import annotations

import io
import itertools
import os
import sys
from collections import Counter
from collections.abc import Collection, Iterator

from torchchord.core.errors import InputError, bad_file, warn_of
from torchchord.io.archives import parquet, tar, zip
from torchchord.io.archives.members import Member, Unread, member_of
from torchchord.io.archives.samples import with_sidecars
from torchchord.io.kinds import archive_kind, archive_kind_by_name, has_audio_suffix, is_tar_header
from torchchord.io.paths import STANDARD_INPUT, StrPath, is_standard_input, regular_file_size
from torchchord.io.sources import NamedBytes, NamedSamples, Source, head


def is_archive(path: str) -> bool:
    """Whether a file that the user named is an archive."""
    return is_standard_input(path) or (not has_audio_suffix(path) and bool(archive_kind(path)))


def is_archive_in_folder(path: str) -> bool:
    """Judge mainly by name, as documents and models are zip files too. A table must hold audio."""
    kind = archive_kind_by_name(path)
    if kind not in ("parquet", "arrow"):
        return kind is not None or is_tar_header(head(path))
    try:
        return any(member.content for member in itertools.islice(_members(path, 1), 1000))
    except InputError:  # the fault is reported when the table is read
        return True


def members(
    path: str, groups: int = 1, *, must_hold_audio: bool = True, keep: Collection[str] = ()
) -> Iterator[Member]:
    """Every member in order, in at least ``groups`` groups if there are enough members.

    No two recordings have the same name. An ``InputError`` says that the rest cannot be read.
    A recording's ``fields`` include each name in ``keep`` that its sample has.
    """
    name, seen = STANDARD_INPUT if is_standard_input(path) else path, Counter[str]()
    for member in _members(path, groups, keep):
        own = member.name.lstrip("/").removeprefix("./")
        is_nested = archive_kind_by_name(own) in ("tar", "zip") and "/._" not in f"/{own}"
        if not member.content and is_nested:
            cause = "an archive that lies in an archive is not read; unpack the outer one"
            member = member_of(own, member.group, bad_file(f"{name}/{own}", cause))
        unique = _numbered(own, seen) if member.content else own
        if unique != own and seen[own] == 2:
            warn_of(name, f"several members are called {own}, so the next is {unique}")
        if not member.content and archive_kind_by_name(own):
            warn_of(name, f"passed over {own}; a table that lies in an archive is not read")
        yield member._replace(name=unique)
        del member  # or its bytes would be held beside those of the next
    if must_hold_audio and not seen:
        no_column = "no column holds audio, as bytes or as 'array' and 'sampling_rate'"
        is_table = archive_kind(path) in ("parquet", "arrow")
        raise bad_file(name, no_column if is_table else "no audio files here")


def _numbered(name: str, seen: Counter[str]) -> str:
    """Returns ``a.wav`` the first time, and then ``a (2).wav``."""
    (stem, suffix), unique = os.path.splitext(name), name
    while seen[unique]:
        seen[name] += 1
        unique = f"{stem} ({seen[name]}){suffix}"
    seen[unique] += 1
    return unique


def _members(path: str, groups: int, keep: Collection[str] = ()) -> Iterator[Member]:
    kind = "tar" if is_standard_input(path) else archive_kind(path)
    if kind != "tar":
        regular_file_size(path)
    if kind is None:
        raise bad_file(path, "not a tar, zip, Parquet or Arrow file")
    if kind == "parquet":
        return parquet.members(path, groups, keep)
    if kind == "arrow":
        return parquet.arrow_members(path, keep)
    found = (_tar_members if kind == "tar" else zip.members)(path, bool(keep))
    return with_sidecars(found) if keep else found


def _tar_members(path: str, sidecars: bool) -> Iterator[Member]:
    if is_standard_input(path):
        stream = sys.stdin.buffer if sys.stdin else io.BytesIO()
        yield from tar.members(stream, STANDARD_INPUT, None, sidecars)
        return
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise bad_file(path, error) from None
    with file:
        yield from tar.members(file, path, path if os.path.isfile(path) else None, sidecars)


def read_archive(path: StrPath) -> Iterator[Source | InputError]:
    """Yields the recordings of a tar, zip, Parquet or Arrow file, for ``transcribe_many``.

    ``str`` of a recording is its name, such as ``shard.tar/a.mp3``. A member that cannot be read
    is yielded as an ``InputError``, which ``transcribe_many`` raises or returns in its turn. So is
    the fault that ends a cut or damaged archive.
    """
    path = os.fsdecode(path)
    try:
        for member in members(path):
            if member.content is None:
                continue
            try:
                found = member.content()
                found = found.read() if isinstance(found, Unread) else found
            except InputError as error:
                found = error
            name = f"{path}/{member.name}"
            if isinstance(found, NamedSamples):
                found = NamedSamples(name, found.samples, found.rate)
            yield NamedBytes(name, found) if isinstance(found, bytes) else found
    except InputError as error:
        yield error
