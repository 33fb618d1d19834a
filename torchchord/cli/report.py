"""What a run over many recordings tells the user, as it goes and at its end."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from torchchord.cli.terminal import echo, progress_bar, say
from torchchord.core.errors import OutputError

if TYPE_CHECKING:
    from torchchord.corpus.jobs import Outcome
    from torchchord.corpus.plan import Plan
    from torchchord.io.stored.table import TableWriter


class RunReport:
    def __init__(self, folder: str | None, table_file: str | None) -> None:
        self._folder, self._table_file = folder, table_file
        self._done = self._failed = self._finished = 0
        self._audio, self._start = 0.0, time.monotonic()
        self._written: str | None = None
        self.status = 0

    def fail(self, problem: object) -> None:
        self._failed, self.status = self._failed + 1, 1
        say(f"error: {problem}")

    def follow(
        self, plan: Plan, place: str, outcomes: Iterable[Outcome], table: TableWriter | None
    ) -> None:
        files, archives = len(plan.files), len(plan.archives)
        amounts = [f"{files} file{'s' * (files > 1)}"] * (files > 0)
        amounts += [f"{archives} archive{'s' * (archives > 1)}"]
        say(f"{' and '.join(amounts) if archives else files} to do {place}")
        self._start = time.monotonic()
        with progress_bar() as progress:
            for outcome in outcomes:
                if table is not None:
                    table.add(outcome.job.id, outcome.song, outcome.error, outcome.warnings)
                self._note(outcome)
                progress("files", self._finished, None if archives else files)

    def _note(self, outcome: Outcome) -> None:
        self._finished += 1
        if outcome.error:
            self.fail(outcome.error)
        else:
            self._done, self._written = self._done + 1, outcome.job.target
            self._audio += outcome.seconds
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
        tally = f"{self._done} done, {plan.skipped} skipped, {self._failed} failed"
        seconds = time.monotonic() - self._start
        say(f"{tally} ({self._audio / 60:.1f} min of audio in {seconds:.1f} s)")
