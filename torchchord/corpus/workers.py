"""Worker processes, as their parent sees them: handing out jobs, and replacing the dead."""

from __future__ import annotations

import contextlib
import multiprocessing
import signal
import sys
import types
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, cast

import numpy as np

from torchchord.core.errors import OutputError, TorchchordError
from torchchord.corpus.cores import fewer_workers, possible_workers
from torchchord.corpus.jobs import Arrival, Backlog, Event, Job, Outcome
from torchchord.corpus.ring import Ring
from torchchord.corpus.worker import NEXT, InRing, Role, work
from torchchord.dsp.downsampling import Chunk

#: The most jobs that a worker holds in reserve, so that it can go on while its parent is busy.
_MOST_AHEAD = 32
#: The backlog is kept at least this many times as long as all workers' reserves together.
_RUN_DOWN = 4
#: The run ends if this many workers in a row die before their first job.
_MOST_FALSE_STARTS = 3
_TICK_SECONDS = 0.5

#: Prepares a ring's memory for the device, for as long as the ring is used.
Pin = Callable[[np.ndarray], contextlib.AbstractContextManager[None]]


@contextlib.contextmanager
def _interrupts_held(start_method: str) -> Iterator[None]:
    """A process started inside this block ignores Ctrl-C from its first moment."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    if start_method == "spawn":
        resource_tracker.ensure_running()  # starting the tracker later would unblock SIGINT
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _script_hidden(start_method: str) -> Iterator[None]:
    """Hide ``__main__``, or a spawned process would rerun the caller's script and its imports."""
    script = sys.modules["__main__"]
    if start_method == "spawn":
        sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


class _Worker:
    """One worker process. It draws its jobs from ``todo``, which other workers may share."""

    def __init__(self, context: Any, role: Role, todo: Backlog, ring: Ring | None) -> None:
        self.todo, self.ring, self.asked = todo, ring, False
        #: What to undo when the worker has ended.
        self.held = contextlib.ExitStack()
        #: Jobs that it has been sent, and those that it has begun and not ended.
        self.reserve: deque[Job] = deque()
        self.begun: dict[Job, None] = {}
        their_orders, self.orders = context.Pipe(duplex=False)
        self.reports, their_reports = context.Pipe(duplex=False)
        arguments = (role, their_orders, their_reports, ring)
        self.process = context.Process(target=work, args=arguments, daemon=True)
        with their_orders, their_reports:
            self.process.start()

    def send(self, order: Job | None) -> None:
        with contextlib.suppress(OSError):  # its reports will show that it is dead
            self.orders.send(order)

    def hand_out(self, workers: int) -> None:
        """Send the worker more jobs. Reserves shrink near the end, so workers finish together."""
        self.asked = True
        ahead = min(_MOST_AHEAD, len(self.todo) // (_RUN_DOWN * workers))
        while self.todo and len(self.reserve) <= ahead:
            self.reserve += self.todo.take()
            self.send(self.reserve[-1])
        if self.reserve:
            self.begun[self.reserve.popleft()] = None
        else:
            self.send(None)

    def events(self, report: InRing | Event | OutputError) -> Iterator[Event]:
        if isinstance(report, OutputError):
            raise report
        if isinstance(report, InRing):
            assert self.ring is not None
            job, span, *place = report
            yield Arrival(job, Chunk(self.ring.view(span), *place))
            self.ring.release()
        else:
            self.begun.pop(report.job, None)
            yield report

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.orders.close()
        self.reports.close()
        self.held.close()


def _ring(workers: int) -> Ring | None:
    """None if there is no shared memory. Samples then go through a pipe, which is slower."""
    try:
        return Ring(workers)
    except OSError:
        return None


def run_workers(
    role: Role, jobs: Iterable[Job], count: int, start_method: str, pin: Pin | None = None
) -> Generator[Event | None, None, None]:
    """The workers' events, and None when there has been none for a while. Jobs must be distinct.

    If ``pin`` is given, each worker gets a ring, and ``pin`` is applied to the ring's memory. A
    chunk's samples are valid until the next event is asked for. The jobs that a dead worker had
    begun are tried again, each in a process of its own, so a file that causes a crash fails alone.
    """
    context = multiprocessing.get_context(start_method)
    todo, suspects = Backlog(jobs, _RUN_DOWN * _MOST_AHEAD * count), deque[Job]()
    running: dict[Connection, _Worker] = {}
    false_starts, count = 0, possible_workers(min(count, len(todo)) if todo.holds_all else count)
    try:
        while running or todo or suspects:
            while len(running) < count and (suspects or todo):
                share = Backlog([suspects.popleft()]) if suspects else todo
                try:
                    with _interrupts_held(start_method), _script_hidden(start_method):
                        worker = _Worker(context, role, share, _ring(count) if pin else None)
                        running[worker.reports] = worker
                    if pin and worker.ring:
                        worker.held.enter_context(pin(worker.ring.memory))
                except OSError as error:  # such as a limit on processes
                    if not running:
                        raise TorchchordError(f"no worker process can start ({error})") from None
                    suspects += () if share is todo else share
                    count = fewer_workers(len(running), error.strerror)
            ready = cast(list[Connection], wait(list(running), _TICK_SECONDS))
            if not ready:
                yield None
            for pipe in ready:
                worker = running[pipe]
                try:
                    report = pipe.recv()
                except (EOFError, OSError):
                    running.pop(pipe).end()
                    false_starts = 0 if worker.asked else false_starts + 1
                    if false_starts >= _MOST_FALSE_STARTS:
                        raise TorchchordError("worker processes die as they start") from None
                    if worker.todo is todo:
                        todo.put_back(worker.reserve)
                        suspects += worker.begun
                        continue
                    suspects += worker.todo
                    for job in worker.begun:
                        yield Outcome(
                            job.without_content(),
                            f"{job.source}: the process that worked on it died",
                        )
                    continue
                if report == NEXT:
                    worker.hand_out(count)
                else:
                    yield from worker.events(report)
    finally:
        for worker in running.values():
            worker.end()
