"""Parquet and Arrow files with audio as Hugging Face stores it, also within lists and structs."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchchord.core import limits
from torchchord.core.errors import bad_file, first_line, missing_extra
from torchchord.io.archives.members import Content, Fields, Member, is_bomb, too_large
from torchchord.io.kinds import has_audio_suffix, opens_as_audio
from torchchord.io.sources import NamedBytes, as_source

_ROWS_AT_ONCE, _BUFFER_BYTES = 8, 1 << 20
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_DETAILS = ("path", "sampling_rate")
#: The names that lead from a row to a value, such as ``("stems", "audio")``.
_Keys = tuple[str, ...]


class _Group(NamedTuple):
    #: The index that assigns this row group to a shard. If None, each row is assigned on its own.
    number: int | None
    rows: int
    #: Yields its record batches, with at least the given columns.
    read: Callable[[list[_Keys]], Iterable[Any]]


def arrow() -> Any:
    """Imports pyarrow and its ``parquet`` module, or says how to install them."""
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
        # Given a path instead of a file, pyarrow would read some names as remote URIs.
        with open(path, "rb") as file:
            yield pyarrow.parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise bad_file(path, f"cannot be read as Parquet ({first_line(error)})") from None


def _read_columns(file: Any, group: int, columns: list[_Keys]) -> Iterator[Any]:
    sizes, leaves = file.metadata.row_group(group), []
    for chunk in map(sizes.column, range(sizes.num_columns)):
        # Parquet gives the entries of a list a name of their own.
        leaf = re.sub(r"\.list\.(element|item)\b", "", chunk.path_in_schema)
        if any(f"{leaf}.".startswith(".".join((*keys, ""))) for keys in columns):
            if is_bomb(chunk.total_uncompressed_size, chunk.total_compressed_size):
                raise OSError(f"it inflates past the limit of {limits.MAX_MEMBER_BYTES >> 20} MB")
            leaves.append(chunk.path_in_schema)
    yield from file.iter_batches(_ROWS_AT_ONCE, [group], leaves or None, use_threads=False)


def members(path: str, shards: int, keep: Collection[str]) -> Iterator[Member]:
    """Shards share out the row groups, or the rows if there are too few groups."""

    def group(number: int) -> _Group:
        rows = file.metadata.row_group(number).num_rows
        read = functools.partial(_read_columns, file, number)
        return _Group(number if file.num_row_groups >= shards else None, rows, read)

    with opened(path) as file:
        groups = map(group, range(file.num_row_groups))
        yield from _members(file.schema_arrow, groups, path, keep)


def arrow_members(path: str, keep: Collection[str]) -> Iterator[Member]:
    """Reads a stream, as ``save_to_disk`` writes it, or a Feather file."""
    pyarrow = arrow()

    def group(batch: Any) -> _Group:
        batch.validate(full=True)  # a damaged offset would crash the process
        return _Group(None, batch.num_rows, lambda columns: [batch])

    try:
        with pyarrow.memory_map(os.fsencode(path)) as file:
            if is_stream := file.read_at(6, 0) != b"ARROW1":
                batches = reader = pyarrow.ipc.open_stream(file)
            else:
                reader = pyarrow.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            yield from _members(reader.schema, map(group, batches), path, keep)
            # pyarrow takes zeros, or a cut between two batches, for the end of the stream.
            if is_stream and file.read_at(9, file.tell() - 8) != _END_OF_STREAM:
                raise OSError("it does not end with the mark that ends a stream")
    except (pyarrow.ArrowException, OSError) as error:
        raise bad_file(path, f"cannot be read as Arrow ({first_line(error)})") from None


def _pictures(feature: Any, keys: _Keys = ()) -> Iterator[_Keys]:
    """Hugging Face stores images in the same form as audio, and says in the metadata where."""
    if isinstance(feature, list):
        yield from _pictures(feature[0], keys)
    elif isinstance(feature, dict):
        if feature.get("_type") in ("Image", "Pdf", "Nifti"):
            yield keys
        for key, inner in feature.items():
            yield from _pictures(inner, keys if "_type" in feature else (*keys, key))


def _entry_type(kind: Any) -> Any:
    """The type of the entries of a list, however deep, or else the type itself."""
    inner = getattr(kind, "storage_type", None) or getattr(kind, "value_type", None)
    return kind if inner is None else _entry_type(inner)


def _fields(kind: Any, keys: _Keys = ()) -> Iterator[tuple[_Keys, _Keys]]:
    """Where audio may lie, and the entries of its struct, with the bytes or samples first.

    Plain bytes have no struct, and so no entries.
    """
    kind = _entry_type(kind)
    if re.match(r"\w*binary", str(kind)):
        yield keys, ()
    elif arrow().types.is_struct(kind):
        types = {field.name: field.type for field in kind}
        is_encoded = "bytes" in types and "path" in types
        for name, inner in types.items():
            entry = _entry_type(inner)
            is_array = entry != inner and arrow().types.is_primitive(entry)
            if (name == "bytes") if is_encoded else (is_array and name in ("array", "audio")):
                yield keys, (name, *(detail for detail in _DETAILS if detail in types))
            else:
                yield from _fields(inner, (*keys, name))


def _within(value: Any, keys: _Keys, place: _Keys = ()) -> Iterator[tuple[_Keys, Any]]:
    """The values under the ``keys``, each with a place that also holds its positions in lists."""
    if not value.is_valid or not (keys or isinstance(value, arrow().ListScalar)):
        yield (*place, *keys), value if value.is_valid else None
    elif isinstance(value, arrow().ListScalar):
        for index, entry in enumerate(value.values):
            yield from _within(entry, keys, (*place, str(index)))
    else:
        yield from _within(value[keys[0]], keys[1:], (*place, keys[0]))


def _cells(group: _Group, keys: _Keys, entries: _Keys) -> Iterator[tuple[int, _Keys, Any]]:
    batches = group.read([(*keys, entry) for entry in entries] or [keys])
    rows = (row for batch in batches for row in batch.to_struct_array())
    for index, row in enumerate(rows):
        yield from ((index, place, cell) for place, cell in _within(row, keys))


def _content(cells: Iterator[Any], wanted: int, entries: _Keys, name: str, path: str) -> Content:
    """``cells`` are numbered, and are read only as far as the one that is ``wanted``."""
    try:
        cell = next(cell for index, (*_, cell) in cells if index == wanted)
        value = cell[entries[0]] if entries and cell else cell
        if value is None or not value.is_valid:
            own = cell and "path" in entries and cell["path"].as_py()
            if not own:
                return bad_file(name, "this row has no audio")
            return os.path.join(os.path.dirname(os.path.abspath(path)), own)
        if isinstance(value, arrow().BinaryScalar):
            return too_large(name, len(data := value.as_py())) or data
        if "sampling_rate" not in entries:
            return bad_file(name, f"there is no 'sampling_rate' beside '{entries[0]}'")
        # as_py would make a Python object of each sample. Array2D wraps its lists.
        samples = getattr(value, "value", value).values.to_numpy(zero_copy_only=False)
        samples = np.stack(samples) if samples.dtype == object else samples.copy()
        return as_source(samples, cell["sampling_rate"].as_py(), name)
    except (arrow().ArrowException, OSError, ValueError, TypeError) as error:
        return bad_file(name, f"cannot be read ({first_line(error)})")
    except StopIteration:
        return bad_file(name, "its row group cannot be read past an earlier row")


def _kept(group: _Group, schema: Any, keep: Collection[str], path: str) -> list[Fields]:
    """Each row's values in the columns to ``keep``. Columns that the table lacks are skipped."""
    if not (names := [name for name in schema.names if name in keep]):
        return [{}] * group.rows
    for name in names:
        if re.search(r"(^|: |=)\w*binary", str(schema.field(name).type)):
            raise bad_file(path, f"the column {name} holds bytes, which cannot be kept")
    batches = group.read([(name,) for name in names])
    return [row for batch in batches for row in batch.select(names).to_pylist()]


def _members(
    schema: Any, groups: Iterable[_Group], path: str, keep: Collection[str]
) -> Iterator[Member]:
    fields = dict(_fields(arrow().struct(schema)))
    with contextlib.suppress(ValueError, LookupError, TypeError):
        for keys in _pictures(json.loads(schema.metadata[b"huggingface"])["info"]["features"]):
            fields.pop(keys, None)
    if not fields:
        return
    # If one column is the usual struct of bytes and path, its name is left out of the ids.
    structs: list[_Keys] = [(c.name,) for c in schema if arrow().types.is_struct(c.type)]
    usual = [keys for keys in structs if "bytes" in fields.get(keys, ())] or list(fields)
    # Plain bytes are audio if the column's name says so, or from its first recording on.
    known = {k for k in fields if fields[k] or k[-1] == "audio" or has_audio_suffix(f"a.{k[-1]}")}
    first = 0
    for group in groups:
        kept = _kept(group, schema, keep, path)
        for keys, entries in fields.items():
            whole = enumerate(_cells(group, keys, entries))
            for index, (row, place, cell) in enumerate(_cells(group, keys, entries[1:] or entries)):
                own = cell and "path" in entries and cell["path"].as_py()
                folders = () if usual == [place] else place
                name = "/".join((*folders, str(own or f"row {first + row}")))
                number = first + row if group.number is None else group.number
                if keys in known or (cell and opens_as_audio(NamedBytes("", cell.as_py()))):
                    known.add(keys)
                    arguments = whole, index, entries, f"{path}/{name}", path
                    content, stems = (
                        functools.partial(_content, *arguments),
                        ("/".join(place), *keys),
                    )
                    yield Member(name, number, content, None, first + row, stems, kept[row])
                else:
                    yield Member(f"{name}.{keys[-1]}", number, None)
        first += group.rows
