"""A run on this machine: which processes take which role."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Generator, Sequence

from torchchord.corpus.events import Event, Outcome, read_jobs
from torchchord.corpus.owner import finishing_on_cpu, own, read_and_own
from torchchord.corpus.plan import Job
from torchchord.corpus.workers import run_workers
from torchchord.engine.engine import Engine
from torchchord.engine.reading import Reader
from torchchord.engine.settings import Settings
from torchchord.errors import UsageError
from torchchord.kernels.choice import prepare_for
from torchchord.lowering.blocks import SAVING_PER_SAMPLE

#: Of stereo files. Lossy ones take about 0.6.
_BYTES_PER_SAMPLE = {".wav": 4, ".aif": 4, ".aiff": 4, ".flac": 2.5}


def _requested_feed() -> str | None:
    name = os.environ.get("TORCHCHORD_FEED") or None
    allowed = ("spawn",) if sys.platform == "win32" else ("fork", "spawn")
    if name is not None and name not in allowed:
        raise UsageError(f"TORCHCHORD_FEED must be {' or '.join(allowed)}, not {name!r}")
    return name


def local_engine(settings: Settings) -> Engine:
    """With ``TORCHCHORD_FEED`` set, even a CPU is run as a GPU would be."""
    return Engine(settings, few_shapes=_requested_feed() is not None)


def prepare_kernels(jobs: Sequence[Job]) -> str | None:
    """Load the CPU's kernels if the files' sizes promise that they pay; or say how to get them."""
    some, samples = jobs[:: len(jobs) // 256 + 1], 0.0
    for job in some:
        with contextlib.suppress(OSError, ValueError):
            suffix = os.path.splitext(job.source)[1].lower()
            samples += os.path.getsize(job.source) / _BYTES_PER_SAMPLE.get(suffix, 0.6)
    return prepare_for(SAVING_PER_SAMPLE * samples * len(jobs) / max(1, len(some)))


def feed(reader: Reader, jobs: Sequence[Job], workers: int) -> Generator[Event | None, None, None]:
    """The parts of all jobs, from processes that decode and lower.

    They are spawned: after a fork, the owner would pay for a copy of each page that it writes to.
    """
    role, start_method = functools.partial(read_jobs, reader), _requested_feed() or "spawn"
    return run_workers(role, jobs, workers, start_method, rings=True)


def run_locally(
    engine: Engine, jobs: Sequence[Job], workers: int
) -> Generator[Outcome, None, None]:
    """Outcomes as they come."""
    run = functools.partial(_run, workers=workers)
    return finishing_on_cpu(engine, jobs, run(engine, jobs), run)


def _run(engine: Engine, jobs: Sequence[Job], workers: int) -> Generator[Outcome, None, None]:
    plain_cpu = not engine.place.few_shapes
    if len(jobs) < 2 or (plain_cpu and workers == 1):
        yield from read_and_own(engine, jobs)
    elif plain_cpu and sys.platform == "linux":
        # Only here is forking safe. A forked worker has the model, so it goes on to the end itself.
        role = functools.partial(read_and_own, engine)
        with contextlib.closing(run_workers(role, jobs, workers, "fork", rings=False)) as events:
            yield from (event for event in events if isinstance(event, Outcome))
    else:
        # A CPU is shared between the workers and the owner's threads.
        engine.threads = max(1, workers // 2) if engine.device.type == "cpu" else 1
        with contextlib.closing(feed(engine.reader, jobs, workers)) as events:
            yield from own(engine, events)
