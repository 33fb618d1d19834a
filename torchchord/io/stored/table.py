"""A table with a row for each recording, which keeps its rows if the run is killed.

Rows are appended to a journal in JSON Lines. A ``.jsonl`` table is its own journal. Parquet cannot
be appended to, so its journal is ``NAME.part``, which has all the rows for as long as it exists.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, BinaryIO

from torchchord.core.errors import UsageError, bad_file
from torchchord.core.transcription import Transcription
from torchchord.io.archives.parquet import arrow, opened
from torchchord.io.atomic import check_output, exclusively, failures_named, replacing
from torchchord.io.paths import regular_file_size

FORMAT_VERSION = 1
#: Bytes of JSON that go into one row group of Parquet.
_GROUP_BYTES = 2 << 20
_START = b'{"id":"'
_COLUMNS = "id duration key tuning intervals labels confidences warnings error".split()
_OF_BEATS = ["tempo", "metre", "time_signature", "beats", "bars"]
_OF_THE_RUN = ["method", "options", "format_version"]
_NOT_OURS = "not a table as torchchord writes it, so it is left as it is"

Row = dict[str, Any]


def columns(tracked: bool) -> list[str]:
    return _COLUMNS + _OF_BEATS * tracked + _OF_THE_RUN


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
    row |= {name: getattr(song, name, None) for name in ("key", "tuning")}
    row |= {"intervals": rounded("intervals", 6), "labels": getattr(song, "labels", [])}
    row |= {"confidences": rounded("confidences", 4)}
    if tracked:
        row |= {name: getattr(song, name, None) for name in ("tempo", "metre", "time_signature")}
        row |= {name: rounded(name, 6) for name in ("beats", "bars")}
    return row


def line_of(row: Row) -> bytes:
    return json.dumps(row, separators=(",", ":")).encode() + b"\n"


def _checked(row: Any, path: str, line: int | None) -> Row:
    version = row.get("format_version") if isinstance(row, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise bad_file(path, f"format version {version} needs a newer torchchord", line)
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
    types |= dict.fromkeys(("metre", "format_version"), whole)
    types |= dict.fromkeys(("labels", "warnings"), many(text))
    types |= dict.fromkeys(("confidences", "beats", "bars"), many(real))
    schema = pyarrow.schema([(name, types.get(name, text)) for name in names])
    with pyarrow.parquet.ParquetWriter(file, schema) as writer:
        while group := lines.readlines(_GROUP_BYTES):
            writer.write_table(pyarrow.Table.from_pylist(list(map(json.loads, group)), schema))


def _is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet")


def check_table(path: str) -> None:
    """Fail now, rather than after the work, if the table cannot be written."""
    if _is_parquet(path):
        arrow()
    elif not path.lower().endswith(".jsonl"):
        raise UsageError(f"{path}: a table's name ends in .parquet or .jsonl")
    check_output(path)


class TableWriter:
    def __init__(self, name: str, method: str, options: dict[str, Any]) -> None:
        self._name, self._tracked = name, "beats" in options
        self._run: Row = {"method": method, "options": json.dumps(options, sort_keys=True)}
        self._run["format_version"] = FORMAT_VERSION
        #: The ids of an earlier run's good rows, and its failed rows that were not tried again.
        self._done, self._failed = set[str](), dict[str, bytes]()
        self._journal: BinaryIO

    def claim(self, id: str) -> bool:
        """Whether the recording is still to do. The row of an earlier failure is dropped."""
        self._failed.pop(id := as_unicode(id), None)
        return id not in self._done

    def add(
        self, id: str, song: Transcription | None, error: str | None, warnings: Sequence[str]
    ) -> None:
        row = {"id": as_unicode(id)} | song_columns(song, self._tracked)
        row |= {"warnings": list(map(as_unicode, warnings)), "error": error and as_unicode(error)}
        if row["id"] not in self._done:
            with failures_named(self._name):
                self._journal.write(line_of(row | self._run))
                self._journal.flush()

    @contextlib.contextmanager
    def writing(self, *, resume: bool) -> Iterator[None]:
        """Without ``resume`` an earlier table is replaced. A file that is no table is kept."""
        path = os.path.realpath(self._name)
        journal = f"{path}.part" if _is_parquet(self._name) else path
        with exclusively(path):
            with contextlib.closing(self._earlier(journal)) as earlier, replacing(journal) as file:
                if resume:
                    file.writelines(self._good_lines(earlier))
                else:
                    next(earlier, None)
                earlier.close()  # Windows cannot replace a file that is open
            with failures_named(self._name):
                self._journal = open(journal, "ab")  # noqa: SIM115
            try:
                yield
            finally:
                with failures_named(self._name), self._journal:
                    self._journal.writelines(self._failed.values())
                    self._journal.flush()
                    os.fsync(self._journal.fileno())
                if journal != path:
                    with replacing(path) as file, open(journal, "rb") as lines:
                        write_parquet(lines, file, columns(self._tracked))
                    os.remove(journal)

    def _earlier(self, journal: str) -> Generator[Row, None, None]:
        """The rows of the journal, or else of the table. Raises if either is no table of ours."""
        sources = {self._name: read_parquet} if _is_parquet(self._name) else {}
        sources[journal] = read_lines
        rows: Iterable[Row] = ()
        for path, read in sources.items():
            if os.path.exists(path) and regular_file_size(path):
                next(iter(read(path)), None)
                rows = read(path)
        yield from rows

    def _good_lines(self, earlier: Iterator[Row]) -> Iterator[bytes]:
        for row in earlier:
            if any(row[name] != self._run[name] for name in ("method", "options")):
                before, now = (f"{run['method']} {run['options']}" for run in (row, self._run))
                raise UsageError(f"{self._name} was made with other settings: {before}, not {now}")
            if row["error"] is not None:
                self._failed[row["id"]] = line_of(row)
            else:
                self._done.add(row["id"])
                yield line_of(row)
