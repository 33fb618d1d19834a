"""Whether the workers can keep a device busy: each side of the feed, measured without the other."""

from __future__ import annotations

import itertools
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torchchord.bench.timing import spread, throughput
from torchchord.corpus.cores import usable_cores
from torchchord.corpus.events import Arrival, Outcome
from torchchord.corpus.local import feed
from torchchord.corpus.owner import own
from torchchord.corpus.plan import Job
from torchchord.engine.engine import Engine
from torchchord.engine.intake import Intake
from torchchord.engine.reading import Ending
from torchchord.engine.settings import Settings
from torchchord.engine.tape import Tape
from torchchord.errors import InputError

#: A worker gets files for about this many seconds, so that its start hardly counts.
_RUN_SECONDS, _FILES_PER_WORKER = 1.0, (2, 64)
#: Songs that a device is given, and how many of them differ.
_SONGS_ON_GPU, _DISTINCT_SONGS = 128, 8


class _Idle(Engine):
    """Receives as any engine does, and leaves its device alone."""

    def analyse(self, tape: Tape) -> None:
        pass


def _jobs(paths: Iterable[str], count: int) -> list[Job]:
    """A file may come up again, so the jobs are told apart by a target that is never written."""
    return [Job(path, str(n)) for n, path in zip(range(count), itertools.cycle(paths))]


def raise_failures(outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        if outcome.error:
            raise InputError(outcome.error)


def _receive(engine: Engine, jobs: Sequence[Job], workers: int) -> tuple[float, float, float]:
    """Seconds of audio, of the wall clock, and of this thread's CPU time."""
    intake, audio = Intake[Job](engine), 0.0
    wall, cpu = time.perf_counter(), time.thread_time()
    for event in feed(engine.reader, jobs, workers):
        if isinstance(event, Outcome):
            raise_failures([event])
        elif event is not None:
            intake.add(*event)
            audio += event.part.seconds if isinstance(event.part, Ending) else 0
    return audio, time.perf_counter() - wall, time.thread_time() - cpu


def _deliveries(engine: Engine, paths: Sequence[str], repeats: int) -> Iterator[dict[str, Any]]:
    """The numbers of workers take turns, so that a busy spell slows them all alike."""
    fewest, most = _FILES_PER_WORKER
    per_file = _receive(engine, _jobs(paths, fewest), 1)[1] / fewest
    each = min(max(round(_RUN_SECONDS / per_file), fewest), most)
    counts, runs = sorted({1, min(2, usable_cores()), usable_cores()}), defaultdict(list)
    for _, workers in itertools.product(range(repeats), counts):
        runs[workers].append(_receive(engine, _jobs(paths, each * workers), workers))
    for workers, found in runs.items():
        yield {
            "workers": workers,
            "delivered": spread([audio / wall for audio, wall, _ in found]),
            "receiving_microseconds": statistics.median(1e6 * c / a for a, _, c in found),
        }


def _device_speed(engine: Engine, paths: Sequence[str], repeats: int) -> dict[str, float]:
    """Of the owner, on songs that are lowered already."""
    songs = [list(engine.reader.file(path)) for path in paths[:_DISTINCT_SONGS]]
    count = _DISTINCT_SONGS if engine.device.type == "cpu" else _SONGS_ON_GPU
    events = [
        Arrival(Job(f"song {index}"), part)
        for index, parts in zip(range(count), itertools.cycle(songs))
        for part in parts
    ]
    seconds = sum(event.part.seconds for event in events if isinstance(event.part, Ending))
    return throughput(lambda: raise_failures(own(engine, events)), seconds, engine.device, repeats)


def measure_feed(settings: Settings, paths: Sequence[str], repeats: int) -> list[dict[str, Any]]:
    """A row for each kind of file and number of workers, with the side that is the limit."""
    kinds = defaultdict(list)
    for path in paths:
        kinds[os.path.splitext(path)[1][1:].lower() or "other"].append(path)
    engine, idle = Engine(settings, few_shapes=True), _Idle(settings, few_shapes=True)
    about = {"method": engine.method, "device": str(engine.device)}
    owner = _device_speed(engine, paths, repeats)
    rows = []
    for kind, files in kinds.items():
        for row in _deliveries(idle, files, repeats):
            limit = "feed" if row["delivered"]["median"] < owner["median"] else "device"
            rows.append(about | {"format": kind} | row | {"device_alone": owner, "limit": limit})
    return rows
