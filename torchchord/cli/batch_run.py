"""A run over many recordings, and its flags, which ``transcribe`` and ``features`` share."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from torchchord.cli import flags
from torchchord.cli.report import RunReport
from torchchord.cli.terminal import say
from torchchord.cli.workload import numba_is_missed
from torchchord.core.errors import UsageError
from torchchord.corpus.shards import Shard
from torchchord.runtime.settings import Request, Settings

if TYPE_CHECKING:
    from torchchord.corpus.jobs import Job, Outcome
    from torchchord.io.inputs import Input


class _ShardType(click.ParamType):
    name = "shard"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> Shard:
        found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(value).strip())
        if not found or int(found[1]) >= int(found[2]):
            self.fail(f"{value!r} is not I/N with I from 0 to N - 1, such as 0/8", param, ctx)
        return Shard(int(found[1]), int(found[2]))


run_flags = flags.together(
    click.argument("paths", metavar="PATH...", nargs=-1),
    click.option(
        "--files-from", metavar="FILE|-", help="A list of more paths: lines, CSV or JSON Lines."
    ),
    click.option(
        "--root",
        type=flags.FOLDER,
        help="Ids are paths under this folder, and a list's paths start here.",
    ),
    click.option(
        "--shard", type=_ShardType(), metavar="I/N", help="Do part I of N, counted from 0."
    ),
    click.option(
        "--audio", metavar="NAME", help="Read only this stem or column of an archive's samples."
    ),
    flags.model,
    click.option(
        "--segments",
        type=flags.EXISTING,
        metavar="FILE|DIR",
        help="Take these segments, each on its own.",
    ),
    click.option(
        "--beats",
        callback=flags.existing_or_auto,
        metavar="FILE|DIR|auto",
        help="Take these beats, and smooth across them. 'auto' finds beats and bars.",
    ),
    click.option(
        "--jobs",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Workers.  [default: one per core]",
    ),
    click.option(
        "--skip-existing", is_flag=True, help="Leave out inputs whose output is up to date."
    ),
    click.option("--ray", metavar="ADDRESS", help="Run on a Ray cluster; 'local' starts one."),
)


def _find(
    paths: tuple[str, ...],
    files_from: str | None,
    root: str | None,
    source: str,
    keep: Collection[str],
    report: RunReport,
) -> list[Input]:
    from torchchord.io.inputs import find_inputs
    from torchchord.io.lists import read_list

    if files_from == "-" and "-" in paths:
        raise UsageError("standard input can be a tar archive or a list, not both")
    listed = [] if files_from is None else read_list(files_from, root or "", keep)
    return find_inputs(paths, source, report.fail, listed=listed, root=root, archives=True)


def _runner(
    settings: Settings, paths: Sequence[str], ray: str | None, workers: int | None
) -> tuple[str, Callable[[Iterable[Job]], Generator[Outcome, None, None]]]:
    """A phrase that tells the user where the run happens, and the function that runs the jobs."""
    # All inputs count in the choice of numba, so that every shard and any resumed run agree.
    settings = flags.choose_numba(settings, paths)
    if numba_is_missed(paths, settings.request.needs_beat_tracker):
        say('note: a run this long is faster with the extra "fast": pip install numba')
    if ray is not None:
        from torchchord.corpus.cluster import run_on_ray

        settings.model.check()  # wrong options fail here, not on every worker
        return f"on Ray ({ray})", lambda jobs: run_on_ray(settings, jobs, ray, workers, say)
    from torchchord.corpus.cores import usable_cores
    from torchchord.corpus.local import local_engine, run_locally

    engine = local_engine(settings)
    place = f"with {engine.method} on {engine.device}"
    return place, lambda jobs: run_locally(engine, jobs, workers or usable_cores())


def run_command(
    request: Request,
    *,
    paths: tuple[str, ...],
    files_from: str | None,
    root: str | None,
    shard: Shard | None,
    audio: str | None,
    output: str | None,
    segments: str | None,
    beats: str | None,
    jobs: int | None,
    skip_existing: bool,
    ray: str | None,
    output_file: str | None = None,
    table_file: str | None = None,
    keep: Mapping[str, str] = {},
    **model_flags: Any,
) -> None:
    if not paths and files_from is None:
        raise click.UsageError("Missing argument 'PATH...' or option '--files-from'.")
    if output is not None and output_file is not None:
        raise UsageError("give -o DIR or --output-file FILE, not both")
    only_one = output is None and (table_file is None or output_file is not None)
    if only_one and (files_from is not None or len(paths) > 1 or os.path.isdir(paths[0])):
        raise UsageError("a folder or several files need -o DIR, or --table FILE")
    settings = flags.settings_from(request, **model_flags)
    boundaries = None if request.boundaries == "auto" else beats or segments

    from torchchord.corpus.plan import Outputs, Plan
    from torchchord.io.atomic import check_no_input_is_written, check_output, check_writable
    from torchchord.io.stored.table import check_table
    from torchchord.io.stored.table_writer import TableWriter

    for check, place in (
        (check_table, table_file),
        (check_writable, output),
        (check_output, output_file),
    ):
        if place is not None:
            check(place)
    report = RunReport(output, table_file)
    inputs = _find(paths, files_from, root, settings.source, keep.values(), report)
    if only_one and inputs[0].is_archive:
        raise UsageError("an archive needs -o DIR, or --table FILE")
    if audio and inputs and not any(item.is_archive for item in inputs):
        raise UsageError("--audio picks among an archive's recordings, and no input is an archive")
    named, provenance = flags.named_files(), settings.provenance(keep)
    all_paths = [item.path for item in inputs]
    check_no_input_is_written(filter(None, [table_file]), [*named, *all_paths])
    is_stored = any((output, output_file, table_file))
    outputs = Outputs(output, request.format, output_file, provenance if is_stored else None)
    others = [*set(named) - set(paths)]
    plan = Plan(inputs, outputs, shard or Shard(), boundaries, request.unit, others, audio, keep)
    del inputs
    with report.to_the_end(plan), contextlib.ExitStack() as stack:
        table = None if table_file is None else TableWriter(table_file, provenance)
        if table is not None:
            stack.enter_context(table.writing(resume=skip_existing, has_failed=bool(report.status)))
        if skip_existing:
            plan.skip_existing(table)
        if plan.files or plan.archives:  # a finished run is resumed without loading torch
            place, run = _runner(settings, all_paths, ray, jobs)
            outcomes = stack.enter_context(contextlib.closing(run(plan.jobs())))
            report.follow(plan, place, outcomes, table, others)
    click.get_current_context().exit(report.status)
