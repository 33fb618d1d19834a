"""A run on this machine: which processes read the files, and which run the model."""

from __future__ import annotations

import contextlib
import functools
import itertools
import multiprocessing
import os
import sys
from collections.abc import Generator, Iterable

from torchchord.core.errors import UsageError
from torchchord.corpus.device_worker import finishing_on_cpu, process, read_and_process
from torchchord.corpus.jobs import Backlog, Event, Job, Outcome, read_jobs
from torchchord.corpus.workers import run_workers
from torchchord.runtime.devices import pinned
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Settings

#: A larger recording in memory stays in this process, because sending it would copy it twice.
_MOST_BYTES_SENT = 128 << 20


def _requested_feed() -> str | None:
    name = os.environ.get("TORCHCHORD_FEED") or None
    allowed = ("spawn",) if sys.platform == "win32" else ("fork", "spawn")
    if name is not None and name not in allowed:
        raise UsageError(f"TORCHCHORD_FEED must be {' or '.join(allowed)}, not {name!r}")
    return name


def local_engine(settings: Settings) -> Engine:
    """With ``TORCHCHORD_FEED`` set, even a CPU is run as a GPU would be."""
    return Engine(settings, few_shapes=_requested_feed() is not None)


def feed(engine: Engine, jobs: Iterable[Job], workers: int) -> Generator[Event | None, None, None]:
    """The parts of all jobs, from processes that decode and downsample.

    They are spawned, because after a fork this process would have to copy each page that it writes.
    """
    role, start_method = functools.partial(read_jobs, engine.reader), _requested_feed() or "spawn"
    return run_workers(role, jobs, workers, start_method, functools.partial(pinned, engine.device))


def run_locally(
    engine: Engine, jobs: Iterable[Job], workers: int
) -> Generator[Outcome, None, None]:
    """Outcomes as they come."""
    return finishing_on_cpu(engine, jobs, functools.partial(_run, workers=workers))


def _run(engine: Engine, jobs: Iterable[Job], workers: int) -> Generator[Outcome, None, None]:
    for is_large, some in itertools.groupby(jobs, lambda job: job.held_bytes > _MOST_BYTES_SENT):
        run = read_and_process if is_large else functools.partial(_share, workers=workers)
        yield from run(engine, some)


def _share(engine: Engine, jobs: Iterable[Job], workers: int) -> Generator[Outcome, None, None]:
    plain_cpu = not engine.place.few_shapes
    jobs = Backlog(jobs, 2)
    # A daemon, such as a DataLoader's worker, may start no process.
    alone = multiprocessing.current_process().daemon or (plain_cpu and workers == 1)
    if alone or (jobs.holds_all and len(jobs) < 2):
        yield from read_and_process(engine, jobs)
    elif plain_cpu and sys.platform == "linux":
        # Forking is safe only on a Linux CPU. A forked worker has the model, and runs it itself.
        role = functools.partial(read_and_process, engine)
        with contextlib.closing(run_workers(role, jobs, workers, "fork")) as events:
            yield from (event for event in events if isinstance(event, Outcome))
    else:
        # A CPU is shared between the workers and the device worker's threads.
        engine.threads = max(1, workers // 2) if engine.device.type == "cpu" else 1
        with contextlib.closing(feed(engine, jobs, workers)) as events:
            yield from process(engine, events)
