"""A run on a Ray cluster whose machines share a file system.

Cores decode and downsample files for a device worker on each GPU. While the GPUs have all the work
that they can take, the cores also run the model themselves.
"""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from torchchord.core.errors import TorchchordError, UsageError, missing_extra
from torchchord.corpus.cluster_roles import DeviceWorker, downsample_on_core, transcribe_on_core
from torchchord.corpus.cores import usable_cores
from torchchord.corpus.jobs import Backlog, Job, Outcome
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Settings

#: Files in a task that only downsamples, and in a task that also runs the model.
_DOWNSAMPLED_AT_ONCE, _TRANSCRIBED_AT_ONCE = 4, 16
#: The files on their way to the GPUs are bounded both per GPU and per core.
_BACKLOG_PER_GPU, _BACKLOG_PER_CORE = 256, 16
#: Tasks in flight for each core and each device worker: one at work, and one waiting.
_IN_FLIGHT = 2
_RETRIES = 3
#: In seconds: how long a run waits for a free GPU, and how often it polls the cluster.
_PATIENCE, _TICK_SECONDS = 120.0, 5.0


def _connect(address: str, workers: int | None) -> Any:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address == "local":
        # Unless its cluster mode is off, Ray swaps 127.0.0.1 for the machine's outward address.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        # Ray gives its workers a low priority, so beside other work they would hardly run.
        os.environ.setdefault("RAY_worker_niceness", "0")
    try:
        import ray
    except ImportError:
        raise missing_extra("ray", "ray") from None
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address == "local":
        options |= {"include_dashboard": False, "_node_ip_address": "127.0.0.1"}
        cores = workers or usable_cores()
        options |= {"num_cpus": cores, "object_store_memory": min(cores << 27, 2 << 30)}
    try:
        ray.init(address, **options)
    except (ConnectionError, ValueError) as error:
        raise UsageError(f"cannot reach the Ray cluster at {address}: {error}") from None
    return ray


def _absolute(job: Job) -> Job:
    """Workers do not share the driver's working directory."""
    target, boundaries = (path and os.path.abspath(path) for path in (job.target, job.boundaries))
    source = job.source if job.content else os.path.abspath(job.source)
    return replace(job, source=source, target=target, boundaries=boundaries)


class _Task(NamedTuple):
    jobs: list[Job]
    downsamples: bool = False
    #: The actor that runs it; None for a task on a core.
    actor: Any = None


class _Dispatcher:
    """Ray schedules and retries; this only decides what is in flight."""

    def __init__(self, ray: Any, settings: Settings, jobs: Iterable[Job]) -> None:
        self._ray, self._suspects = ray, deque[Job]()
        self._todo = Backlog(map(_absolute, jobs), _TRANSCRIBED_AT_ONCE)
        self._only_gpus = settings.device.startswith("cuda")
        self._only_cores = settings.device == "cpu"
        self._on_cpu = replace(settings, device="cpu")
        # Ray shows each device worker its own GPU alone, as cuda:0.
        self._on_gpu = replace(settings, device="cuda") if self._only_gpus else settings
        self._on_core = self._on_cpu if settings.device == "auto" else settings
        self._reader = Engine(self._on_cpu).reader
        self._downsample, self._transcribe = (
            ray.remote(max_retries=_RETRIES)(role)
            for role in (downsample_on_core, transcribe_on_core)
        )
        #: Actors that hold a GPU, and actors that wait for one, by their ``ready`` task.
        self._actors: list[Any] = []
        self._waiting: dict[Any, Any] = {}
        self._flying: dict[Any, _Task] = {}
        self._parcels: dict[Any, list[Job]] = {}
        self._lost_actors: Counter[Job] = Counter()
        #: Finished files, by the device of their device worker; None for cores alone.
        self.places: Counter[str | None] = Counter()

    def outcomes(self) -> Iterator[Outcome]:
        busy = time.monotonic()
        while self._todo or self._suspects or self._parcels or self._flying:
            resources = self._ray.cluster_resources()
            self._ask_for_gpus(0 if self._only_cores else int(resources.get("GPU", 0)))
            self._feed_actors()
            self._busy_cores(max(1, int(resources.get("CPU", 1))))
            if self._flying:
                busy = time.monotonic()
            elif not self._waiting or time.monotonic() - busy > _PATIENCE:
                raise UsageError("device cuda is not available: the cluster has no free GPU")
            tasks = [*self._flying, *self._waiting]
            self._ray.wait(tasks, timeout=_TICK_SECONDS, fetch_local=False)
            ready = self._ray.wait(tasks, num_returns=len(tasks), timeout=0, fetch_local=False)[0]
            for done in ready:
                if done in self._waiting:
                    self._admit(done)
                else:
                    yield from self._collect(done, self._flying.pop(done))

    def _ask_for_gpus(self, gpus: int) -> None:
        """Ask for an actor on each GPU. It gets files only once it runs.

        Actors are not restarted: other jobs may keep the GPU, and a restart would wait for ever.
        """
        while len(self._actors) + len(self._waiting) < gpus:
            actor = self._ray.remote(num_cpus=0, num_gpus=1)(DeviceWorker).remote(self._on_gpu)
            self._waiting[actor.ready.remote()] = actor

    def _admit(self, ready: Any) -> None:
        actor = self._waiting.pop(ready)
        with contextlib.suppress(self._ray.exceptions.RayError):
            self._ray.get(ready)
            self._actors.append(actor)

    def _feed_actors(self) -> None:
        """An actor takes all files that are ready, so faster decoding gives larger batches."""
        while self._parcels and not self._actors:
            self._todo.put_back(self._parcels.popitem()[1])
        load = Counter(task.actor for task in self._flying.values())
        for actor in sorted(self._actors, key=load.__getitem__):
            if load[actor] >= _IN_FLIGHT:
                break
            if self._only_gpus and self._suspects:
                if load[actor]:  # a suspect runs alone, to show whether it kills the actor
                    break
                jobs = [self._suspects.popleft()]
                parcels: list[Any] = [jobs]
            else:
                parcels = list(self._parcels)[
                    : _BACKLOG_PER_GPU // _IN_FLIGHT // _DOWNSAMPLED_AT_ONCE
                ]
                jobs = [job for parcel in parcels for job in self._parcels.pop(parcel)]
            if jobs:
                self._flying[actor.finish.remote(*parcels)] = _Task(jobs, actor=actor)

    def _busy_cores(self, cores: int) -> None:
        tasks = self._flying.values()
        room = min(_BACKLOG_PER_GPU * len(self._actors), _BACKLOG_PER_CORE * cores)
        room -= sum(len(task.jobs) for task in tasks if task.downsamples or task.actor is not None)
        room -= sum(map(len, self._parcels.values()))
        for _ in range(_IN_FLIGHT * cores - sum(task.actor is None for task in tasks)):
            if self._todo and room > 0:
                jobs = self._todo.take(_DOWNSAMPLED_AT_ONCE)
                self._flying[self._downsample.remote(self._reader, jobs)] = _Task(
                    jobs, downsamples=True
                )
                room -= len(jobs)
            elif not self._only_gpus and (self._suspects or self._todo):
                alone = [self._suspects.popleft()] if self._suspects else []
                jobs = alone or self._todo.take(_TRANSCRIBED_AT_ONCE)
                self._flying[self._transcribe.remote(self._on_core, jobs)] = _Task(jobs)

    def _collect(self, done: Any, task: _Task) -> Iterator[Outcome]:
        if task.downsamples:  # the samples go straight to a device worker, and so does any failure
            self._parcels[done] = task.jobs
            return
        try:
            result = self._ray.get(done)
        except self._ray.exceptions.RayError as error:
            yield from self._try_again(task, error)
            return
        place, outcomes = (None, result) if task.actor is None else result
        self.places[place] += sum(outcome.error is None for outcome in outcomes)
        yield from outcomes

    def _try_again(self, task: _Task, error: Exception) -> Iterator[Outcome]:
        """One file may be killing its workers, so each gets a task of its own."""
        if isinstance(cause := getattr(error, "cause", None), TorchchordError):
            raise cause from None
        job, lost = task.jobs[0], isinstance(error, self._ray.exceptions.RayActorError)
        if lost and task.actor in self._actors:
            self._actors.remove(task.actor)
        job = job.without_content()
        self._lost_actors[job] += lost
        if len(task.jobs) > 1 or (lost and self._lost_actors[job] <= _RETRIES):
            self._suspects += task.jobs
        else:
            yield Outcome(job, f"{job.source}: its worker failed ({cause or type(error).__name__})")


def run_on_ray(
    settings: Settings,
    jobs: Iterable[Job],
    address: str,
    workers: int | None,
    tell: Callable[[str], None],
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. If a GPU took part, ``tell`` is called with a summary of the split."""
    if settings.device.startswith("cuda:"):
        tell(f"warning: Ray chooses the GPUs, so {settings.device} is taken as cuda")
    ray = _connect(address, workers)
    try:
        dispatcher = _Dispatcher(ray, settings, jobs)
        yield from dispatcher.outcomes()
    finally:
        ray.shutdown()
    alone = dispatcher.places.pop(None, 0)
    if dispatcher.places:
        count, devices = dispatcher.places.total(), ", ".join(map(str, dispatcher.places))
        tell(f"{count} decoded on cores for the GPUs (on {devices}), {alone} on cores alone")
