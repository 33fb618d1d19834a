"""The format of a table with a row for each recording, in JSON Lines and in Parquet."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

from torchchord.chords.transcription import (
    CONFIDENCES,
    FIGURES,
    FIGURES_OF_BEATS,
    Transcription,
    key_rows,
)
from torchchord.core.errors import Place, UsageError, bad_file, warn_of
from torchchord.io.archives.parquet import arrow, opened
from torchchord.io.atomic import check_output
from torchchord.io.stored.provenance import Provenance

FORMAT_VERSION = 2
#: Bytes of JSON that go into one row group of Parquet.
_GROUP_BYTES = 2 << 20
_START = '{"id":"'
#: The columns that join a row to its sample.
OF_SAMPLE = ("archive", "sample_key", "row")
_OF_SONG = ("duration", "key", "keys", "tuning", *FIGURES, "intervals", "labels", "confidences")
_OF_BEATS = (*FIGURES_OF_BEATS, "beats", "bars")
_OF_RUN = ("warnings", "error", *Provenance._fields, "format_version")
OUR_COLUMNS = ("id", *OF_SAMPLE, *_OF_SONG, *_OF_BEATS, *_OF_RUN)
_NOT_OURS = "not a table as torchchord writes it, so it is left as it is"

Row = dict[str, Any]


def columns(options: str) -> list[str]:
    """The columns of a table that was made with these ``Provenance.options``."""
    given = json.loads(options)
    of_beats = _OF_BEATS if "beats" in given else ()
    return ["id", *OF_SAMPLE, *given.get("keep", ()), *_OF_SONG, *of_beats, *_OF_RUN]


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
    row |= {name: getattr(song, name, None) for name in ("tuning", *FIGURES)}
    row |= {"intervals": rounded("intervals", 6), "labels": getattr(song, "labels", [])}
    row |= {"confidences": rounded("confidences", 4)}
    if tracked:
        row |= {name: getattr(song, name, None) for name in FIGURES_OF_BEATS}
        row |= {name: rounded(name, 6) for name in ("beats", "bars")}
    return row


def sample_columns(metadata: Row) -> Row:
    """The values in JSON's types: a date becomes text, and a NaN becomes null."""
    named = {name: as_unicode(own) for name, own in metadata.items() if isinstance(own, str)}
    return json.loads(json.dumps(metadata | named, default=str), parse_constant=lambda _: None)


def line_of(row: Row) -> bytes:
    return json.dumps(row, separators=(",", ":")).encode() + b"\n"


def check_version(row: Any, path: str, place: Place) -> None:
    version = row.get("format_version") if isinstance(row, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise bad_file(path, f"format version {version} needs a newer torchchord", place)


def _checked(row: Any, path: str, place: Place) -> Row:
    """The row in the current format. Most columns that version 1 lacks become null."""
    check_version(row, path, place)
    with contextlib.suppress(LookupError, TypeError, ValueError):
        names = columns(row["options"])
        if row["format_version"] == 1:
            added = {"incomplete": "only partly decoded" in str(row["warnings"]), "keys": []}
            row = dict.fromkeys(names) | row | added | {"format_version": FORMAT_VERSION}
        if set(row) == set(names):
            return row
    raise bad_file(path, _NOT_OURS, place)


def json_rows(path: str) -> Iterator[tuple[Place, Any]]:
    """Each line's number and value. A last line that was not written to its end is left out."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            for number, line in enumerate(file, 1):
                try:
                    row = json.loads(line)
                except (ValueError, RecursionError):
                    begun = _START.startswith(line[: len(_START)].rstrip("\0"))
                    if begun and not line.endswith("\n"):
                        warn_of(path, "the last row is cut short, and is left out", number)
                    elif not line.isspace():
                        raise bad_file(path, f"not JSON, and {_NOT_OURS}", number) from None
                    continue
                yield number, row
    except OSError as error:
        raise bad_file(path, error) from None
    except UnicodeError:
        raise bad_file(path, f"not UTF-8, and {_NOT_OURS}") from None


def parquet_rows(path: str) -> Iterator[tuple[Place, Any]]:
    with opened(path) as file:
        if "intervals" not in file.schema_arrow.names:
            raise bad_file(path, _NOT_OURS)
        batches = file.iter_batches(256, use_threads=False)
        for index, row in enumerate(row for batch in batches for row in batch.to_pylist()):
            yield f"row {index}", row


def read_lines(path: str) -> Iterator[Row]:
    return (_checked(row, path, place) for place, row in json_rows(path))


def read_parquet(path: str) -> Iterator[Row]:
    return (_checked(row, path, place) for place, row in parquet_rows(path))


def _kept_types(lines: BinaryIO, names: Sequence[str]) -> dict[str, Any]:
    """The type that fits all the values of each column, for the columns that have one."""
    pyarrow, types = arrow(), {}
    values = [[row[name] for name in names] for row in map(json.loads, lines if names else ())]
    for name, column in zip(names, zip(*values, strict=True), strict=False):
        with contextlib.suppress(pyarrow.ArrowException, OverflowError, UnicodeError):
            kind = pyarrow.array(column).type
            # Parquet cannot store an empty struct.
            if kind != pyarrow.null() and "struct<>" not in str(kind):
                types[name] = kind
    lines.seek(0)
    return types


def write_parquet(lines: BinaryIO, file: BinaryIO, names: Sequence[str]) -> None:
    pyarrow, kept = arrow(), [name for name in names if name not in OUR_COLUMNS]
    text, real, whole, many = pyarrow.string(), pyarrow.float64(), pyarrow.int32(), pyarrow.list_
    types = dict.fromkeys(("duration", "tuning", "tempo", "chord_share", *CONFIDENCES), real)
    types |= {"intervals": many(many(real)), "row": pyarrow.int64()} | _kept_types(lines, kept)
    types |= dict.fromkeys(("metre", "format_version"), whole) | {"incomplete": pyarrow.bool_()}
    types |= dict.fromkeys(("labels", "warnings"), many(text))
    types |= dict.fromkeys(("confidences", "beats", "bars"), many(real))
    types["keys"] = many(pyarrow.struct({"start": real, "end": real, "key": text}))
    schema = pyarrow.schema([(name, types.get(name, text)) for name in names])

    def row_of(line: bytes) -> Row:
        """A kept column of mixed types is stored as text, so its non-strings become JSON."""
        row = json.loads(line)
        mixed = (n for n in kept if n not in types and not isinstance(row[n], str | None))
        return row | {name: json.dumps(row[name]) for name in mixed}

    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        while group := lines.readlines(_GROUP_BYTES):
            writer.write_table(pyarrow.Table.from_pylist(list(map(row_of, group)), schema))


def is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet")


def is_table(path: str) -> bool:
    return path.lower().endswith((".parquet", ".jsonl"))


def check_table(path: str) -> None:
    """Fail now, rather than after the work, if the table cannot be written."""
    if is_parquet(path):
        arrow()
    elif not is_table(path):
        raise UsageError(f"{path}: a table's name ends in .parquet or .jsonl")
    check_output(path)
