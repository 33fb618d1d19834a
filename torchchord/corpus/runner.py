"""Running jobs on threads: some decode while others compute, and memory stays bounded."""

from __future__ import annotations

import errno
import itertools
import os
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import torch

from torchchord.corpus.devices import torch_threads
from torchchord.corpus.engine import Engine, Reduced
from torchchord.corpus.plan import Job
from torchchord.errors import OutputError, TorchchordError
from torchchord.io.atomic import write_whole
from torchchord.io.labels.writers import FORMATS
from torchchord.io.stored.features import features_bytes

#: Inputs wait for batch mates until there are this many, or for this many seconds.
_MOST_WAITING, _LONGEST_WAIT = 128, 2.0
#: After these no later output could be written either, so the run ends.
_FATAL = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


class Outcome(NamedTuple):
    job: Job
    error: str | None = None
    warning: str | None = None
    seconds: float = 0.0
    #: The result of a job with no target.
    data: bytes | None = None


class _Ready(NamedTuple):
    job: Job
    reduced: Reduced


def failed(job: Job, error: BaseException) -> Outcome:
    cause = str(error)
    if not isinstance(error, TorchchordError):
        cause = f"{type(error).__name__}: {cause.partition(chr(10))[0]}"
    return Outcome(job, cause if cause.startswith(job.source) else f"{job.source}: {cause}")


def _read(engine: Engine, job: Job) -> _Ready | list[Outcome]:
    try:
        return _Ready(job, engine.read(job))
    except Exception as error:  # one file's trouble must not end the night's run
        return [failed(job, error)]


def _products(engine: Engine, batch: Sequence[_Ready]) -> list[bytes]:
    reduced = [ready.reduced for ready in batch]
    if engine.settings.suffix == "npz":
        songs, columns = engine.features(reduced)
        return [features_bytes(song, columns) for song in songs]
    render = FORMATS[engine.settings.product]
    return [
        render(song, os.path.basename(ready.job.source)).encode()
        for ready, song in zip(batch, engine.transcribe(reduced), strict=True)
    ]


def _finish(engine: Engine, batch: Sequence[_Ready]) -> list[Outcome]:
    """A batch that fails, as it does when the device runs out of memory, is tried in halves."""
    try:
        products = _products(engine, batch)
    except Exception as error:
        if len(batch) == 1:
            return [failed(batch[0].job, error)]
        if isinstance(error, torch.OutOfMemoryError | MemoryError):
            engine.budget = min(engine.budget, len(batch) * batch[0].reduced.size // 2)
    else:
        return [_store(ready, data) for ready, data in zip(batch, products, strict=True)]
    # Out here the error is gone, and with it the tensors that its traceback held.
    middle = len(batch) // 2
    return _finish(engine, batch[:middle]) + _finish(engine, batch[middle:])


def _store(ready: _Ready, data: bytes) -> Outcome:
    job, reduced = ready
    if job.target is None:
        return Outcome(job, None, reduced.warning, reduced.seconds, data)
    try:
        write_whole(job.target, data)
    except OutputError as error:
        if error.errno in _FATAL:
            raise
        return failed(job, error)
    return Outcome(job, None, reduced.warning, reduced.seconds)


def _batches(waiting: list[_Ready], budget: int, shortest: float) -> Iterator[list[_Ready]]:
    """Longest first. A song joins a batch if it is at least ``shortest`` of the longest there."""
    batch: list[_Ready] = []
    for ready in sorted(waiting, key=lambda ready: (ready.reduced.kind, -ready.reduced.size)):
        if batch:
            longest, song = batch[0].reduced, ready.reduced
            too_short = song.size + 64 < shortest * longest.size
            if song.kind != longest.kind or too_short or (len(batch) + 1) * longest.size > budget:
                yield batch
                batch = []
        batch.append(ready)
    if batch:
        yield batch


def run(engine: Engine, jobs: Iterable[Job], workers: int) -> Generator[Outcome, None, None]:
    """Outcomes as they come. Each worker runs torch on one thread, so that none fight for cores."""
    # A CPU pays for padding, and wants a batch for each core; a GPU wants one large batch.
    on_cpu = engine.device.type == "cpu"
    remaining, exhausted = iter(jobs), False
    running: set[Future[_Ready | list[Outcome]]] = set()
    waiting: list[_Ready] = []
    since = time.monotonic()
    with torch_threads(1), ThreadPoolExecutor(workers, "", torch.set_num_threads, (1,)) as pool:
        try:
            while running or waiting or not exhausted:
                room = 0 if exhausted else max(0, workers + 1 - len(running))
                fresh = list(itertools.islice(remaining, room))
                exhausted |= len(fresh) < room
                running.update(pool.submit(_read, engine, job) for job in fresh)
                done, running = wait(running, _LONGEST_WAIT, FIRST_COMPLETED)
                for future in done:
                    result = future.result()
                    if isinstance(result, _Ready):
                        waiting.append(result)
                    else:
                        yield from result
                frames = sum(ready.reduced.size for ready in waiting)
                if (
                    (exhausted and len(running) < workers)
                    or len(waiting) >= _MOST_WAITING
                    or frames >= engine.budget
                    or time.monotonic() - since > _LONGEST_WAIT
                ):
                    share = frames // workers + 1 if on_cpu and workers > 1 else engine.budget
                    batches = _batches(waiting, min(share, engine.budget), 0.9 if on_cpu else 0.5)
                    running.update(pool.submit(_finish, engine, batch) for batch in batches)
                    waiting, since = [], time.monotonic()
        finally:
            engine.stop.set()
            pool.shutdown(cancel_futures=True)
            engine.stop.clear()
