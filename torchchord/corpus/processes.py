"""One runner per core, each in a process of its own.

Threads would queue for Python's lock between torch's many short operations. Forking is instant
and safe only on Linux, and only the CPU can be shared by it, so elsewhere threads do the work.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, cast

from torchchord.corpus.engine import Engine
from torchchord.corpus.plan import Job
from torchchord.corpus.runner import Outcome, run
from torchchord.errors import OutputError


def run_locally(
    engine: Engine, jobs: Sequence[Job], workers: int
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. A file that crashes its process costs no other file its result."""
    if workers == 1 or len(jobs) < 2 or engine.device.type != "cpu" or sys.platform != "linux":
        yield from run(engine, jobs, workers)
        return
    lost: list[Job] = []
    yield from _fork(engine, jobs, min(workers, len(jobs)), lost)
    for job in lost:
        again: list[Job] = []
        yield from _fork(engine, [job], 1, again)
        if again:
            yield Outcome(job, f"{job.source}: the process that worked on it died")


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(engine: Engine, jobs: Sequence[Job], taken: Any, turn: Any, pipe: Connection) -> None:
    """Takes jobs by the shared count ``taken``, and sends their outcomes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()

    def share() -> Iterator[Job]:
        while True:
            with turn:
                index = taken.value
                if index >= len(jobs):
                    return
                taken.value += 1
            yield jobs[index]

    try:
        for outcome in run(engine, share(), 1):
            pipe.send(outcome)
    except OutputError as error:
        pipe.send(error)


def _fork(
    engine: Engine, jobs: Sequence[Job], workers: int, lost: list[Job]
) -> Generator[Outcome, None, None]:
    """Jobs that a dying process took with it are added to ``lost``."""
    context = multiprocessing.get_context("fork")
    taken, turn = context.RawValue("q", 0), context.Lock()
    running: dict[Connection, BaseProcess] = {}
    unfinished = dict.fromkeys(jobs)

    def start() -> None:
        ours, theirs = context.Pipe(duplex=False)
        running[ours] = context.Process(target=_work, args=(engine, jobs, taken, turn, theirs))
        running[ours].start()
        theirs.close()

    try:
        for _ in range(workers):
            start()
        replaced_at = 0
        while running:
            for pipe in cast(list[Connection], wait(list(running))):
                try:
                    message = pipe.recv()
                except (EOFError, OSError):
                    running.pop(pipe).join()
                    # Only after progress, or a process that cannot start is tried for ever.
                    if replaced_at < taken.value < len(jobs):
                        replaced_at = taken.value
                        start()
                    continue
                if isinstance(message, OutputError):
                    raise message
                unfinished.pop(message.job, None)
                yield message
        lost += unfinished
    finally:
        for process in running.values():
            process.kill()
            process.join()
