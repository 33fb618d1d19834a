"""The inside of a worker process. Nothing here imports torch."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import NamedTuple

from torchchord.core.errors import OutputError
from torchchord.corpus.jobs import Arrival, Event, Job
from torchchord.corpus.ring import Ring
from torchchord.dsp.downsampling import Chunk
from torchchord.runtime.allocator import keep_freed_memory

#: The function that a worker runs. It turns jobs into events.
Role = Callable[[Iterable[Job]], Iterable[Event]]


#: What a worker reports as it turns to its next job.
NEXT = "next"


class InRing(NamedTuple):
    """A chunk whose samples lie in the worker's ring."""

    job: Job
    span: range
    start: int
    frames: int
    sample_rate: int


def _listen(orders: Connection, jobs: queue.SimpleQueue[Job | None]) -> None:
    """Keep reading jobs, so the parent never blocks on sending. Exit when the parent dies."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    with contextlib.suppress(EOFError, OSError):
        while parent.sentinel not in wait([orders, parent.sentinel]):
            jobs.put(orders.recv())
    os._exit(1)


def work(role: Role, orders: Connection, reports: Connection, ring: Ring | None) -> None:
    """Does jobs until it is sent None in place of a job."""
    # Collecting a forked copy of the parent's garbage could free a CUDA tensor, which aborts.
    gc.freeze()
    keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jobs = queue.SimpleQueue[Job | None]()
    threading.Thread(target=_listen, args=(orders, jobs), daemon=True).start()

    def taken() -> Iterator[Job]:
        while True:
            reports.send(NEXT)
            if (job := jobs.get()) is None:
                return
            yield job

    with contextlib.suppress(BrokenPipeError):
        try:
            for event in role(taken()):
                if ring and isinstance(event, Arrival) and isinstance(event.part, Chunk):
                    samples, *place = event.part
                    reports.send(InRing(event.job, ring.write(samples), *place))
                else:
                    reports.send(event)
        except OutputError as error:
            reports.send(error)
