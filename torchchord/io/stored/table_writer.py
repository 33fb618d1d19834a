"""Writing a table so that it keeps its rows if the run is killed.

Rows are appended to a journal in JSON Lines. A ``.jsonl`` table is its own journal. Parquet cannot
be appended to, so its journal is ``NAME.part``, which has all the rows for as long as it exists.
If an id has several rows in a journal, the last one counts.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import BinaryIO

from torchchord.chords.transcription import Transcription
from torchchord.core.errors import InputError
from torchchord.io.atomic import exclusively, failures_named, replacing
from torchchord.io.paths import regular_file_size
from torchchord.io.stored import table
from torchchord.io.stored.provenance import Provenance, check_same_settings
from torchchord.io.stored.table import Row, as_unicode, line_of


class TableWriter:
    """``run`` holds the settings, which are the same for all rows."""

    def __init__(self, name: str, run: Provenance) -> None:
        self.name, self._run, self._columns = name, run, table.columns(run.options)
        self._path = os.path.realpath(name)
        self._journal_path = f"{self._path}.part" if table.is_parquet(name) else self._path
        self._journal: BinaryIO | None = None
        #: Whether the file still holds a table that this run will replace with its first good row.
        self._holds_old_rows = False
        #: An earlier run's good rows, by id.
        self._done: dict[str, Provenance] = {}
        #: Rows of failed recordings, by id, that are held back until the run ends. They are an
        #: earlier run's failures that this run has not replaced, and this run's failures from
        #: before its first good row, while the file still held the earlier table.
        self._failed: dict[str, bytes] = {}
        #: Whether the journal may hold several rows for one id, so that it must be rewritten.
        self._has_repeats = False
        #: The new ``location`` of each recording that has moved since its row was written, by id.
        self._moved: dict[str, str | None] = {}

    def good_row(self, id: str) -> Provenance | None:
        """What the recording's good row from an earlier run was made from, if it has one."""
        return self._done.get(as_unicode(id))

    def drop_failure(self, id: str) -> None:
        """Drop an earlier run's failed row, because its recording or archive is read again."""
        self._failed.pop(as_unicode(id), None)

    def replace_row(self, id: str) -> None:
        """Lets a new row take the place of an earlier good one, which ``add`` otherwise keeps."""
        self._has_repeats |= self._done.pop(as_unicode(id), None) is not None

    def move_row(self, id: str, location: str | None) -> None:
        self._moved[as_unicode(id)] = location

    def add(
        self,
        id: str,
        song: Transcription | None,
        error: str | None,
        warnings: Sequence[str],
        provenance: Provenance | None = None,
        metadata: Row | None = None,
    ) -> None:
        row: Row = dict.fromkeys(self._columns) | {"id": as_unicode(id)}
        row |= table.sample_columns(metadata or {}) | table.song_columns(song, "beats" in row)
        row |= {"warnings": list(map(as_unicode, warnings)), "error": error and as_unicode(error)}
        row |= (provenance or self._run)._asdict() | {"format_version": table.FORMAT_VERSION}
        self.drop_failure(id)
        if self._holds_old_rows and error is not None:
            self._failed[row["id"]] = line_of(row)
        elif row["id"] not in self._done:
            journal = self._journal or self._begin(())
            with failures_named(self.name):
                journal.write(line_of(row))
                journal.flush()

    @contextlib.contextmanager
    def writing(self, *, resume: bool, has_failed: bool = False) -> Iterator[None]:
        """Locks the table while the block adds rows, and finishes the table when the block ends.

        With ``resume``, the earlier rows are kept. Without it, an earlier table is replaced, unless
        this run has failures and no good row. A file that is not our table raises ``InputError``.
        ``has_failed`` says that an error came before the block, while the inputs were listed.
        """
        with exclusively(self._path):
            with contextlib.closing(self._earlier()) as earlier:
                if resume:
                    self._begin(self._good_lines(earlier))
                else:
                    self._holds_old_rows = next(earlier, None) is not None
            try:
                yield
                if self._holds_old_rows and (has_failed or self._failed):
                    raise InputError(f"no recording could be read, so {self.name} is left as it is")
                if self._journal is None:  # a shard without recordings has a table without rows
                    self._begin(())
            finally:
                if self._journal is not None:
                    self._finish(self._journal)

    def _begin(self, lines: Iterable[bytes]) -> BinaryIO:
        with replacing(self._journal_path) as file:
            file.writelines(lines)
        self._holds_old_rows = False
        with failures_named(self.name):
            self._journal = open(self._journal_path, "ab")  # noqa: SIM115
        return self._journal

    def _finish(self, journal: BinaryIO) -> None:
        with failures_named(self.name), journal:
            journal.writelines(self._failed.values())
            journal.flush()
            os.fsync(journal.fileno())
        if self._has_repeats or self._moved:
            with replacing(self._journal_path) as file:
                file.writelines(self._last_lines())
        if self._journal_path != self._path:
            with replacing(self._path) as file, open(self._journal_path, "rb") as lines:
                table.write_parquet(lines, file, self._columns)
            os.remove(self._journal_path)

    def _last_lines(self) -> Iterator[bytes]:
        """The journal's last row for each id, with the location at which it now lies."""
        last = {row["id"]: index for index, row in enumerate(table.read_lines(self._journal_path))}
        for index, row in enumerate(table.read_lines(self._journal_path)):
            if last[row["id"]] == index:
                yield line_of(row | {"location": self._moved.get(row["id"], row["location"])})

    def _earlier(self) -> Generator[Row, None, None]:
        """The rows of the journal, or else of the table. Raises if either is no table of ours."""
        sources = {self.name: table.read_parquet} if table.is_parquet(self.name) else {}
        sources[self._journal_path] = table.read_lines
        rows: Iterable[Row] = ()
        for path, read in sources.items():
            if os.path.exists(path) and regular_file_size(path):
                next(iter(read(path)), None)
                rows = read(path)
        yield from rows

    def _good_lines(self, earlier: Iterator[Row]) -> Iterator[bytes]:
        for row in earlier:
            made = Provenance(*(row[name] for name in Provenance._fields))
            check_same_settings(made, self._run, self.name)
            made = Provenance(*self._run[:3], *made[3:])  # a million rows share three strings
            self.replace_row(row["id"])
            if row["error"] is None:
                self._done[row["id"]] = made
                self.drop_failure(row["id"])
                yield line_of(row)
            else:
                self._failed[row["id"]] = line_of(row)
