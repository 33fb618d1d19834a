"""Parquet files with audio as Hugging Face stores it: a column of ``bytes`` and ``path``."""

from __future__ import annotations

import contextlib
import functools
import json
import os
from collections.abc import Iterator
from typing import Any

from torchchord.core import limits
from torchchord.core.errors import InputError, UsageError, bad_file, first_line, missing_extra
from torchchord.io.archives.members import Content, Member, is_bomb, too_large

_ROWS_AT_ONCE, _BUFFER_BYTES = 8, 1 << 20


def arrow() -> Any:
    """pyarrow, with its ``parquet``."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("pyarrow", "parquet") from None
    return pyarrow


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """A ``ParquetFile`` that reads no more than it is asked for. Its errors name the file."""
    pyarrow = arrow()
    try:
        # pyarrow would take some names for the addresses of other machines.
        with open(path, "rb") as file:
            yield pyarrow.parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise bad_file(path, f"cannot be read as Parquet ({first_line(error)})") from None


def _audio_columns(file: Any) -> list[str]:
    """Hugging Face stores images and videos in the same form, and says in the metadata which."""
    described = {}
    with contextlib.suppress(ValueError, KeyError, TypeError):
        described = json.loads(file.schema_arrow.metadata[b"huggingface"])["info"]["features"]
    leaves = {file.schema.column(index).path for index in range(len(file.schema))}
    return [
        name
        for name in file.schema_arrow.names
        if {f"{name}.bytes", f"{name}.path"} <= leaves
        if described.get(name, {}).get("_type") not in ("Image", "Pdf")
    ]


def holds_audio(path: str) -> bool:
    """False only if it surely does not."""
    try:
        with opened(path) as file:
            return bool(_audio_columns(file))
    except (InputError, UsageError):
        return True


class _Column:
    """The bytes of one row group, which are read only as far as they are asked for."""

    def __init__(self, file: Any, group: int, name: str) -> None:
        leaf, sizes = f"{name}.bytes", file.metadata.row_group(group)
        [chunk] = (
            c for c in map(sizes.column, range(sizes.num_columns)) if c.path_in_schema == leaf
        )
        self.is_bomb = is_bomb(chunk.total_uncompressed_size, chunk.total_compressed_size)
        batches = file.iter_batches(_ROWS_AT_ONCE, [group], [leaf], use_threads=False)
        self._rows = enumerate(value for batch in batches for value in batch.column(0).flatten()[0])

    def at(self, row: int) -> bytes | None:
        return next(value for index, value in self._rows if index == row).as_py()


def _content(
    column: _Column, row: int, own: str | None, path: str, name: str
) -> Content | InputError:
    if column.is_bomb:
        most = limits.MAX_MEMBER_BYTES >> 20
        return bad_file(name, f"its row group inflates past the limit of {most} MB")
    try:
        data = column.at(row)
    except (arrow().ArrowException, OSError, StopIteration) as error:
        return bad_file(name, f"its row group is damaged ({first_line(error)})")
    if data is not None:
        return too_large(name, len(data)) or data
    if not own:
        return bad_file(name, "this row has no audio")
    return os.path.join(os.path.dirname(os.path.abspath(path)), own)


def members(path: str, groups: int) -> Iterator[Member]:
    """A row group is a group, unless there would be fewer than ``groups``: then a row is."""
    with opened(path) as file:
        if not (columns := _audio_columns(file)):
            raise bad_file(path, "no column holds audio, as 'bytes' and 'path'")
        first = 0
        for group in range(file.num_row_groups):
            for column in columns:
                table = file.read_row_group(group, [f"{column}.path"], use_threads=False)
                data = _Column(file, group, column)
                for row, own in enumerate(table.flatten().column(0).to_pylist()):
                    name = own or f"row {first + row}"
                    name = f"{column}/{name}" if len(columns) > 1 else name
                    content = functools.partial(_content, data, row, own, path, f"{path}/{name}")
                    place = group if file.num_row_groups >= groups else first + row
                    yield Member(name, place, content)
            first += file.metadata.row_group(group).num_rows
