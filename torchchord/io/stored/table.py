"""A table with a row for each recording, which survives the death of its run.

Rows are appended to a journal in JSON Lines. That is the table itself, or for Parquet, which cannot
be appended to, ``NAME.part``: while that exists it has all the rows.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Generator, Iterator, Sequence
from typing import Any, BinaryIO

from torchchord.core.errors import UsageError
from torchchord.core.transcription import Transcription
from torchchord.io.archives.parquet import arrow
from torchchord.io.atomic import check_output, exclusively, failures_named, replacing
from torchchord.io.paths import regular_file_size
from torchchord.io.stored import rows
from torchchord.io.stored.rows import Row, as_unicode, line_of


def _is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet")


def check_table(path: str) -> None:
    """Fail now, rather than after the work."""
    if _is_parquet(path):
        arrow()
    elif not path.lower().endswith(".jsonl"):
        raise UsageError(f"{path}: a table's name ends in .parquet or .jsonl")
    check_output(path)


class TableWriter:
    def __init__(self, name: str, method: str, options: dict[str, Any]) -> None:
        self._name, self._tracked = name, "beats" in options
        self._run: Row = {"method": method, "options": json.dumps(options, sort_keys=True)}
        self._run["format_version"] = rows.FORMAT_VERSION
        #: The ids of an earlier run's good rows, and its failed rows that were not tried again.
        self._done, self._failed = set[str](), dict[str, bytes]()
        self._journal: BinaryIO

    def claim(self, id: str) -> bool:
        """Whether the recording is still to do. If it failed before, that row is dropped."""
        self._failed.pop(id := as_unicode(id), None)
        return id not in self._done

    def add(
        self, id: str, song: Transcription | None, error: str | None, warnings: Sequence[str]
    ) -> None:
        row = {"id": as_unicode(id)} | rows.song_columns(song, self._tracked)
        row |= {"warnings": list(map(as_unicode, warnings)), "error": error and as_unicode(error)}
        if row["id"] not in self._done:
            with failures_named(self._name):
                self._journal.write(line_of(row | self._run))
                self._journal.flush()

    @contextlib.contextmanager
    def writing(self, *, resume: bool) -> Iterator[None]:
        """Without ``resume`` an earlier table of ours is replaced. No other file ever is."""
        path = os.path.realpath(self._name)
        journal = f"{path}.part" if _is_parquet(self._name) else path
        with exclusively(path):
            with contextlib.closing(self._earlier(journal)) as earlier, replacing(journal) as file:
                if resume:
                    file.writelines(self._good_lines(earlier))
                else:
                    next(earlier, None)
                earlier.close()  # Windows replaces no open file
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
                        rows.write_parquet(lines, file, rows.columns(self._tracked))
                    os.remove(journal)

    def _earlier(self, journal: str) -> Generator[Row, None, None]:
        for path, read in ((journal, rows.read_lines), (self._name, rows.read_parquet)):
            if os.path.exists(path):
                yield from read(path) if regular_file_size(path) else ()
                return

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
