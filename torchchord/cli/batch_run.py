"""The flags and messages of a run over many files, which ``transcribe`` and ``features`` share."""

from __future__ import annotations

import contextlib
import os
import time
from collections import Counter
from collections.abc import Generator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, progress_bar, say
from torchchord.engine.settings import Settings, asks_for_tracking, at_some_rate
from torchchord.engine.workload import numba_saving
from torchchord.errors import OutputError, UsageError
from torchchord.kernels.choice import choose_numba, numba_is_missed

if TYPE_CHECKING:
    from torchchord.corpus.events import Outcome
    from torchchord.corpus.plan import Job


def _existing_or_auto(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    return value if value in (None, "auto") else flags.EXISTING(value, parameter, context)


run_flags = flags.together(
    click.argument("paths", metavar="PATH...", nargs=-1, required=True),
    flags.model,
    click.option(
        "--segments",
        type=flags.EXISTING,
        metavar="FILE|DIR",
        help="Take these segments, each on its own.",
    ),
    click.option(
        "--beats",
        callback=_existing_or_auto,
        metavar="FILE|DIR|auto",
        help="Take these beats, and smooth across them. 'auto' finds beats and bars.",
    ),
    click.option(
        "--jobs",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Workers.  [default: one per core]",
    ),
    click.option("--skip-existing", is_flag=True, help="Leave out inputs whose output is there."),
    click.option("--ray", metavar="ADDRESS", help="Run on a Ray cluster; 'local' starts one."),
)


def _outcomes(
    settings: Settings, todo: list[Job], ray: str | None, workers: int | None
) -> Generator[Outcome, None, None]:
    if ray is not None:
        from torchchord.corpus.cluster import run_on_ray

        at_some_rate(settings.recognizer)  # wrong options fail here, not on every worker
        say(f"{len(todo)} to do on Ray ({ray})")
        return run_on_ray(settings, todo, ray, workers, say)
    from torchchord.corpus.cores import usable_cores
    from torchchord.corpus.local import local_engine, run_locally

    engine = local_engine(settings)
    say(f"{len(todo)} to do with {engine.method} on {engine.device}")
    return run_locally(engine, todo, workers or usable_cores())


def run_command(
    *,
    paths: tuple[str, ...],
    output: str | None,
    segments: str | None,
    beats: str | None,
    jobs: int | None,
    skip_existing: bool,
    ray: str | None,
    output_file: str | None = None,
    **others: Any,
) -> None:
    if output is not None and output_file is not None:
        raise UsageError("give -o DIR or --output-file FILE, not both")
    if output is None and (len(paths) > 1 or os.path.isdir(paths[0])):
        raise UsageError("a folder or several files need -o DIR")
    if segments and beats:
        raise UsageError("give --segments or --beats, not both")
    track = asks_for_tracking(beats)
    settings = flags.settings_from(unit="beats" if beats else "segments", track=track, **others)
    beats = None if track else beats

    from torchchord.corpus.plan import boundary_files, find_inputs, output_names, plan
    from torchchord.io.atomic import check_output, check_writable

    counts: Counter[str] = Counter()

    def fail(problem: object) -> None:
        counts["failed"] += 1
        say(f"error: {problem}")

    if output is not None:
        check_writable(output)
    elif output_file is not None:
        check_output(output_file)
    inputs = find_inputs(paths, settings.source, fail)
    targets = [output_file] * len(inputs)
    if output is not None:
        targets = [
            os.path.join(output, f"{name}.{settings.suffix}") for name in output_names(inputs)
        ]
    todo = plan(inputs, targets, boundary_files(inputs, beats or segments, settings.unit))
    # By all inputs, so that a run which is taken up again goes on as it began.
    saving = numba_saving([item.path for item in inputs])
    settings = replace(settings, numba=choose_numba(saving))
    if numba_is_missed(saving):
        say('note: a run this long is faster with the extra "fast": pip install numba')
    if skip_existing:
        todo = [job for job in todo if not (job.target and os.path.isfile(job.target))]
    counts["skipped"], status, audio, finished = len(inputs) - len(todo), 0, 0.0, 0
    del inputs, targets
    written = None
    start = time.monotonic()
    try:
        outcomes = _outcomes(settings, todo, ray, jobs)
        start = time.monotonic()
        with progress_bar() as progress, contextlib.closing(outcomes):
            for finished, outcome in enumerate(outcomes, 1):
                if outcome.error:
                    fail(outcome.error)
                else:
                    counts["done"] += 1
                    audio, written = audio + outcome.seconds, outcome.job.target
                for warning in outcome.warnings:
                    say(f"warning: {warning}")
                if outcome.data is not None:
                    echo(outcome.data, nl=False)
                progress("files", finished, len(todo))
    except KeyboardInterrupt:
        say(f"interrupted with {len(todo) - finished} left; --skip-existing takes up the rest")
        status = 130
    except OutputError as error:
        say(f"error: {error}; stopped with {len(todo) - finished} left")
        status = 1
    if written:
        say(
            f"wrote {written}"
            if counts["done"] == 1
            else f"wrote {counts['done']} files under {output}"
        )
    tally = ", ".join(f"{counts[name]} {name}" for name in ("done", "skipped", "failed"))
    say(f"{tally} ({audio / 60:.1f} min of audio in {time.monotonic() - start:.1f} s)")
    click.get_current_context().exit(status or int(counts["failed"] > 0))
