"""The format of a table with a row for each recording, in JSON Lines and in Parquet."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

from torchchord.chords.transcription import Transcription, key_rows
from torchchord.core.errors import UsageError, bad_file
from torchchord.io.archives.parquet import arrow, opened
from torchchord.io.atomic import check_output
from torchchord.io.stored.provenance import Provenance

FORMAT_VERSION = 2
#: Bytes of JSON that go into one row group of Parquet.
_GROUP_BYTES = 2 << 20
_START = b'{"id":"'
_COLUMNS = "id duration key keys tuning intervals labels confidences warnings error".split()
_OF_BEATS = ["tempo", "metre", "time_signature", "beats", "bars"]
_NOT_OURS = "not a table as torchchord writes it, so it is left as it is"

Row = dict[str, Any]


def columns(tracked: bool) -> list[str]:
    return _COLUMNS + _OF_BEATS * tracked + [*Provenance._fields, "format_version"]


def as_unicode(text: str) -> str:
    """Write the bytes of a file's name that are not UTF-8 as \\xNN, so that a table holds them."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:  # half of a surrogate pair, which Windows allows in a name
        return text.encode(errors="backslashreplace").decode()


def song_columns(song: Transcription | None, tracked: bool) -> Row:
    """A recording that failed has nulls and empty lists."""

    def rounded(name: str, digits: int) -> list[Any]:
        values = getattr(song, name, None)
        return [] if values is None else values.astype(float).round(digits).tolist()

    row: Row = {"duration": None if song is None else round(song.duration, 6)}
    row |= {"key": getattr(song, "key", None), "keys": key_rows(getattr(song, "keys", ()))}
    row |= {"tuning": getattr(song, "tuning", None)}
    row |= {"intervals": rounded("intervals", 6), "labels": getattr(song, "labels", [])}
    row |= {"confidences": rounded("confidences", 4)}
    if tracked:
        row |= {name: getattr(song, name, None) for name in ("tempo", "metre", "time_signature")}
        row |= {name: rounded(name, 6) for name in ("beats", "bars")}
    return row


def line_of(row: Row) -> bytes:
    return json.dumps(row, separators=(",", ":")).encode() + b"\n"


def _checked(row: Any, path: str, line: int | None) -> Row:
    """A row in today's format. Version 1 lacks timed keys and most of the ``Provenance``."""
    version = row.get("format_version") if isinstance(row, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise bad_file(path, f"format version {version} needs a newer torchchord", line)
    if version == 1:
        is_partial = "only partly decoded" in str(row.get("warnings"))
        added = Provenance._field_defaults | {"incomplete": is_partial, "keys": []}
        row = {name: row[name] for name in row if name != "format_version"} | added
        row["format_version"] = FORMAT_VERSION
    if version is None or set(row) != set(columns("beats" in row)):
        raise bad_file(path, _NOT_OURS, line)
    return row


def read_lines(path: str) -> Iterator[Row]:
    """A last line that was not written to its end is left out."""
    try:
        with open(path, "rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    row = json.loads(line)
                except (ValueError, RecursionError):
                    begun = _START.startswith(line[: len(_START)].rstrip(b"\0"))
                    if line.isspace() or (begun and not line.endswith(b"\n")):
                        continue
                    raise bad_file(path, _NOT_OURS, number) from None
                yield _checked(row, path, number)
    except OSError as error:
        raise bad_file(path, error) from None


def read_parquet(path: str) -> Iterator[Row]:
    with opened(path) as file:
        if "format_version" not in file.schema_arrow.names:
            raise bad_file(path, _NOT_OURS)
        for batch in file.iter_batches(256, use_threads=False):
            yield from (_checked(row, path, None) for row in batch.to_pylist())


def write_parquet(lines: BinaryIO, file: BinaryIO, names: Sequence[str]) -> None:
    pyarrow = arrow()
    text, real, whole, many = pyarrow.string(), pyarrow.float64(), pyarrow.int32(), pyarrow.list_
    types = {"duration": real, "tuning": real, "tempo": real, "intervals": many(many(real))}
    types |= dict.fromkeys(("metre", "format_version"), whole) | {"incomplete": pyarrow.bool_()}
    types |= dict.fromkeys(("labels", "warnings"), many(text))
    types |= dict.fromkeys(("confidences", "beats", "bars"), many(real))
    types["keys"] = many(pyarrow.struct({"start": real, "end": real, "key": text}))
    schema = pyarrow.schema([(name, types.get(name, text)) for name in names])
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        while group := lines.readlines(_GROUP_BYTES):
            writer.write_table(pyarrow.Table.from_pylist(list(map(json.loads, group)), schema))


def is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet")


def check_table(path: str) -> None:
    """Fail now, rather than after the work, if the table cannot be written."""
    if is_parquet(path):
        arrow()
    elif not path.lower().endswith(".jsonl"):
        raise UsageError(f"{path}: a table's name ends in .parquet or .jsonl")
    check_output(path)
