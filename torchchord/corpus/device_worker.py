"""The one thread that works on a device: it batches what arrives, and has the results written."""

from __future__ import annotations

import contextlib
import errno
import functools
import itertools
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace

from torchchord.core.errors import OutputError
from torchchord.corpus.jobs import Event, Job, Outcome, failed, read_jobs
from torchchord.corpus.writers import Writers
from torchchord.io.atomic import write_whole
from torchchord.io.labels.writers import FORMATS
from torchchord.io.stored.archive import archive_bytes
from torchchord.runtime.devices import or_else_the_cpu
from torchchord.runtime.engine import Engine
from torchchord.runtime.pipeline import Intake
from torchchord.runtime.products import Result
from torchchord.runtime.settings import Request

#: A batch runs once this many songs are waiting, or after this many seconds.
_MOST_WAITING, _LONGEST_WAIT = 128, 2.0
#: After these errors no later output could be written either, so the run ends.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


def process(engine: Engine, events: Iterable[Event | None]) -> Generator[Outcome, None, None]:
    """Take events along the pipeline, and yield outcomes as they come.

    An event of None does nothing, except that songs which have waited too long get their turn.
    """
    intake, writers, since = Intake[Job](engine), Writers(), time.monotonic()

    def finish_waiting() -> Iterator[Outcome]:
        for job, result in intake.finish():
            writers.submit(functools.partial(_store, job, result, engine.settings.request))
            yield from writers.outcomes(_MOST_WAITING)

    with contextlib.closing(writers):
        for event in events:
            if not intake.complete:
                since = time.monotonic()
            if isinstance(event, Outcome):
                intake.drop(event.job)
                yield event
            elif event is not None:
                intake.add(*event)
            if intake.complete and (
                len(intake.complete) >= _MOST_WAITING
                or intake.frames >= engine.budget.batch_frames
                or time.monotonic() - since > _LONGEST_WAIT
            ):
                yield from finish_waiting()
            yield from writers.outcomes(_MOST_WAITING)
        yield from finish_waiting()
        yield from writers.outcomes(0)


def read_and_process(engine: Engine, jobs: Iterable[Job]) -> Generator[Outcome, None, None]:
    """Read the jobs and run the model in the same thread."""
    return process(engine, read_jobs(engine.reader, jobs))


def finishing_on_cpu(
    engine: Engine,
    jobs: Iterable[Job],
    run: Callable[[Engine, Iterable[Job]], Generator[Outcome, None, None]],
) -> Generator[Outcome, None, None]:
    """The outcomes of ``run(engine, jobs)``. If the GPU fails, the CPU runs the unfinished jobs."""
    rest, begun = iter(jobs), dict[Job, None]()

    def noted() -> Iterator[Job]:
        for job in rest:
            begun[job] = None
            yield job

    with (
        or_else_the_cpu(engine.settings.device, engine.device),
        contextlib.closing(run(engine, noted())) as outcomes,
    ):
        for outcome in outcomes:
            begun.pop(outcome.job, None)
            yield outcome
        return
    yield from run(Engine(replace(engine.settings, device="cpu")), itertools.chain(begun, rest))


def _store(job: Job, result: Result | Exception, request: Request) -> Outcome:
    """Write a result to the job's target. Without a target, the outcome carries it.

    This must not call torch, which can fail when several new threads of a forked process first
    use it at the same moment.
    """
    if isinstance(result, Exception):
        return failed(job, result)
    ending, song = result.ending, result.song if request.returns else None
    if job.provenance is not None:
        job = replace(job, provenance=job.provenance._replace(incomplete=ending.incomplete))
    done = Outcome(job, None, ending.warnings, ending.seconds, None, song, ending.incomplete)
    if job.target is None and song is not None:
        return done
    if result.song is not None:
        data = FORMATS[request.format](result.song, os.path.basename(job.source)).encode()
    else:
        data = archive_bytes("features", result.arrays)
    if job.target is None:
        return done._replace(data=data)
    try:
        if job.listed is None:
            write_whole(job.target, data)
        elif note := job.listed.write(job.target, data, job.provenance):
            return done._replace(warnings=(*done.warnings, note))
    except OutputError as error:
        if error.errno in _FATAL:
            raise
        return failed(job, error)
    return done
