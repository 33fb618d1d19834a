"""Measures whether decoding workers can keep a device busy, by timing each side on its own."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from torchchord.cli.benchmark.timing import spread, throughput
from torchchord.core.errors import InputError
from torchchord.corpus.device_worker import process
from torchchord.corpus.jobs import Arrival, Job, Outcome
from torchchord.corpus.local import feed
from torchchord.runtime.batches import PackedBatch
from torchchord.runtime.devices import using
from torchchord.runtime.engine import Engine
from torchchord.runtime.pipeline import Intake
from torchchord.runtime.reading import Ending, Part
from torchchord.runtime.settings import Settings

#: A worker is timed for about this many seconds, within these numbers of files.
_RUN_SECONDS, _FILES_PER_WORKER = 1.0, (4, 64)
#: Songs that a device is given, and how many of them differ.
_SONGS_ON_GPU, _DISTINCT_SONGS = 128, 8


class _Idle(Engine):
    """An engine that receives chunks as usual, but analyses none."""

    def analyse(self, packed: PackedBatch) -> None:
        pass


def repeated_jobs(paths: Iterable[str], count: int) -> list[Job]:
    """Make ``count`` jobs by cycling through the ``paths``."""
    return [Job(path, id=str(n)) for n, path in zip(range(count), itertools.cycle(paths))]


def raise_failures(outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        if outcome.error:
            raise InputError(outcome.error)


def _receive(engine: Engine, paths: Sequence[str], workers: int, each: int) -> tuple[float, float]:
    """Audio per wall second, and this thread's CPU time per second of audio, in the steady state.

    The clocks run while each worker delivers ``each`` files. Starting and ending are left out.
    """
    intake, audio, marks = Intake[Job](engine), 0.0, []
    warm_up = max(2, each // 2) * workers
    jobs = repeated_jobs(paths, warm_up + (each + 1) * workers)
    with contextlib.closing(feed(engine, jobs, workers)) as events:
        for event in events:
            if isinstance(event, Outcome):
                raise_failures([event])
            elif event is not None:
                intake.add(*event)
                if isinstance(event.part, Ending):
                    audio += event.part.seconds
                    marks.append((audio, time.perf_counter(), time.thread_time()))
    audio, wall, cpu = np.subtract(marks[-workers - 1], marks[warm_up - 1]).tolist()
    return audio / wall, cpu / audio


def _deliveries(
    engine: Engine, paths: Sequence[str], repeats: int, most_workers: int
) -> Iterator[dict[str, Any]]:
    """Time the feed for each worker count. Runs are interleaved, so other load slows all alike."""
    deque(engine.reader.read(paths[0]), 0)  # loads the kernels
    start = time.perf_counter()
    [ending] = deque(engine.reader.read(paths[0]), 1)
    assert isinstance(ending, Ending)
    each = int(np.clip(_RUN_SECONDS / (time.perf_counter() - start), *_FILES_PER_WORKER))
    counts, runs = sorted({1, min(2, most_workers), most_workers}), defaultdict(list)
    for _, workers in itertools.product(range(repeats), counts):
        runs[workers].append(_receive(engine, paths, workers, each))
    for workers, found in runs.items():
        yield {
            "reader": ending.decoder,
            "workers": workers,
            "delivered": spread([speed for speed, _ in found]),
            "receiving_microseconds": 1e6 * statistics.median(cost for _, cost in found),
        }


def parts_as_fed(engine: Engine, path: str) -> list[Part]:
    """A recording's parts. For CUDA their samples are in pinned memory, as a worker's are."""

    def as_fed(part: Part) -> Part:
        if isinstance(part, Ending) or engine.device.type != "cuda":
            return part
        with using(engine.device):
            return part._replace(samples=torch.from_numpy(part.samples).pin_memory().numpy())

    return [*map(as_fed, engine.reader.read(path))]


def _device_speed(engine: Engine, paths: Sequence[str], repeats: int) -> dict[str, float]:
    """The device worker's speed on songs that are downsampled already."""
    songs = [parts_as_fed(engine, path) for path in paths[:_DISTINCT_SONGS]]
    count = _DISTINCT_SONGS if engine.device.type == "cpu" else _SONGS_ON_GPU
    events = [
        Arrival(Job(f"song {index}"), part)
        for index, parts in zip(range(count), itertools.cycle(songs))
        for part in parts
    ]
    seconds = sum(event.part.seconds for event in events if isinstance(event.part, Ending))
    return throughput(
        lambda: raise_failures(process(engine, events)), seconds, engine.device, repeats
    )


def measure_feed(
    settings: Settings, paths: Sequence[str], repeats: int, workers: int
) -> list[dict[str, Any]]:
    """A row for each kind of file and number of workers, with the side that is the limit."""
    kinds = defaultdict(list)
    for path in paths:
        kinds[os.path.splitext(path)[1][1:].lower() or "other"].append(path)
    engine, idle = Engine(settings, few_shapes=True), _Idle(settings, few_shapes=True)
    about = {"method": engine.method, "device": str(engine.device)}
    rows = []
    for kind, files in kinds.items():
        alone = _device_speed(engine, files, repeats)
        for row in _deliveries(idle, files, repeats, workers):
            limit = "feed" if row["delivered"]["median"] < alone["median"] else "device"
            rows.append(about | {"format": kind} | row | {"device_alone": alone, "limit": limit})
    return rows


def verdicts(results: dict[str, Any]) -> list[dict[str, Any]]:
    """For each method, device and kind of file: the hours per 1,000 hours, and what limits them.

    Workers and a GPU run side by side, so the slower sets the pace. A CPU does both in turn.
    """
    rows = []
    fewest = [row for row in results["feed"] if row["workers"] == 1]
    most = max(row["workers"] for row in results["feed"])
    for one, full in zip(fewest, (r for r in results["feed"] if r["workers"] == most), strict=True):
        worker, device = one["delivered"]["median"], one["device_alone"]["median"]
        feed = full["delivered"]["median"]
        if one["device"] == "cpu":
            speed, busy = feed / (1 + worker / device), None
        else:
            speed = min(feed, device)
            busy = math.ceil(device / worker) + 1  # one more for the device's thread
        model_is_slower = device < (worker if busy is None else feed)
        rows.append(
            {key: one[key] for key in ("method", "device", "format")}
            | {"cores": most, "hours_per_1000": 1000 / speed, "cores_to_keep_busy": busy}
            | {"limit": "model" if model_is_slower else "decoding"}
        )
    return rows


def in_words(verdict: dict[str, Any]) -> str:
    words = (
        "{method} on {device}, from {format}: {hours_per_1000:.2g} hours per 1,000 hours of audio "
        "with {cores} cores. The limit is the {limit}."
    )
    if verdict["cores_to_keep_busy"]:
        words += " {cores_to_keep_busy} cores would keep the device busy."
    return words.format(**verdict)
