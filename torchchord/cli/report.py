"""What a run over many recordings tells the user, as it goes and at its end."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from torchchord.cli.terminal import echo, progress_bar, say
from torchchord.core.errors import OutputError, renamed

if TYPE_CHECKING:
    from torchchord.corpus.jobs import Outcome
    from torchchord.corpus.plan import Plan
    from torchchord.io.stored.table_writer import TableWriter


def _add_row(table: TableWriter, outcome: Outcome, named_files: Sequence[str]) -> None:
    """A table may be published, so its messages hold ids and base names in place of local paths."""
    job, error, warnings = outcome.job, outcome.error, outcome.warnings
    if error or warnings:
        files = filter(
            None, (job.boundaries, job.target, job.listed and job.listed.folder, *named_files)
        )
        names = {p: os.path.basename(p) for file in files for p in (file, os.path.abspath(file))}
        # A row of a Parquet file may name another file in the same folder.
        names |= {os.path.abspath(job.source).removesuffix(job.id): "", job.source: job.id}
        error, warnings = (
            error and renamed(error, names),
            tuple(renamed(w, names) for w in warnings),
        )
    table.add(job.id, outcome.song, error, warnings, job.provenance, job.metadata)


class RunReport:
    def __init__(self, folder: str | None, table_file: str | None) -> None:
        self._folder, self._table_file = folder, table_file
        self._done = self._incomplete = self._failed = self._finished = 0
        self._audio, self._start = 0.0, time.monotonic()
        self._written: str | None = None
        self.status = 0

    def fail(self, problem: object) -> None:
        self._failed, self.status = self._failed + 1, 1
        say(f"error: {problem}")

    def follow(
        self,
        plan: Plan,
        place: str,
        outcomes: Iterable[Outcome],
        table: TableWriter | None,
        named_files: Sequence[str],
    ) -> None:
        files, archives = len(plan.files), len(plan.archives)
        amounts = [f"{files} file{'s' * (files > 1)}"] * (files > 0)
        amounts += [f"{archives} archive{'s' * (archives > 1)}"]
        say(f"{' and '.join(amounts) if archives else files} to do {place}")
        self._start = time.monotonic()
        with progress_bar() as progress:
            for outcome in outcomes:
                if table is not None:
                    _add_row(table, outcome, named_files)
                self._note(outcome)
                progress("files", self._finished, None if archives else files)

    def _note(self, outcome: Outcome) -> None:
        self._finished += 1
        if outcome.error:
            self.fail(outcome.error)
        else:
            self._done, self._written = self._done + 1, outcome.job.target
            self._audio += outcome.seconds
        if outcome.incomplete:
            self._incomplete, self.status = self._incomplete + 1, 1
        for warning in outcome.warnings:
            say(f"warning: {warning}")
        if outcome.data is not None:
            echo(outcome.data, nl=False)

    @contextlib.contextmanager
    def to_the_end(self, plan: Plan) -> Iterator[None]:
        """Print the run's summary when the block ends, even after Ctrl-C or a full disk."""

        def left() -> str:
            return "" if plan.archives else f" with {len(plan.files) - self._finished} left"

        try:
            yield
        except KeyboardInterrupt:
            say(f"interrupted{left()}; --skip-existing takes up the rest")
            self.status = 130
        except OutputError as error:
            say(f"error: {error}; stopped{left()}")
            self.status = 1
        else:
            if self._table_file:
                say(f"wrote {self._table_file}")
        if self._written:
            several = f"{self._done} files under {self._folder}"
            say(f"wrote {self._written if self._done == 1 else several}")
        if counts := [f"{count} {suffix}" for suffix, count in (+plan.passed_over).most_common()]:
            say(f"passed over members that hold no audio: {', '.join(counts)}")
        tally = (
            f"{self._done - self._incomplete} done, {plan.skipped} skipped, {self._failed} failed"
        )
        tally += f", {self._incomplete} incomplete" * bool(self._incomplete)
        seconds = time.monotonic() - self._start
        say(f"{tally} ({self._audio / 60:.1f} min of audio in {seconds:.1f} s)")
