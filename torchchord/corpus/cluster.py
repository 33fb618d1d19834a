"""The same runner, spread over a Ray cluster whose machines share a file system."""

from __future__ import annotations

import functools
import itertools
import logging
import os
from collections import deque
from collections.abc import Generator, Iterable
from typing import Any

from torchchord.corpus.devices import usable_cores
from torchchord.corpus.engine import Engine
from torchchord.corpus.plan import Job
from torchchord.corpus.runner import Outcome, run
from torchchord.corpus.settings import Settings
from torchchord.errors import TorchchordError, UsageError, missing_extra

_FILES_PER_TASK = {"cpu": 16, "gpu": 128}
#: Decoding threads beside each GPU.
_THREADS_PER_GPU = 4
_RETRIES = 3

_worker_engine = functools.lru_cache(maxsize=1)(Engine)


def _task(settings: Settings, jobs: list[Job], threads: int) -> list[Outcome]:
    return list(run(_worker_engine(settings), jobs, threads))


def _connect(address: str, workers: int | None) -> Any:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address == "local":
        # Unless its cluster mode is off, Ray swaps 127.0.0.1 for the machine's outward address.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    try:
        import ray
    except ImportError:
        raise missing_extra("ray", "ray") from None
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address == "local":
        options |= {"include_dashboard": False, "_node_ip_address": "127.0.0.1"}
        options |= {"num_cpus": workers or usable_cores(), "object_store_memory": 100 << 20}
    try:
        ray.init(address, **options)
    except (ConnectionError, ValueError) as error:
        raise UsageError(f"cannot reach the Ray cluster at {address}: {error}") from None
    return ray


def _absolute(job: Job) -> Job:
    """Workers do not share the driver's working directory."""
    source, target, boundaries = (path and os.path.abspath(path) for path in job)
    return Job(source or "", target, boundaries)


def run_on_ray(
    settings: Settings, jobs: Iterable[Job], address: str, workers: int | None
) -> Generator[Outcome, None, None]:
    """Outcomes as they come. Ray schedules and retries; this only bounds what is in flight."""
    ray = _connect(address, workers)
    try:
        has_gpu = bool(ray.cluster_resources().get("GPU"))
        if settings.device.startswith("cuda") and not has_gpu:
            raise UsageError(f"device {settings.device} is not available: the cluster has no GPU")
        kind = "gpu" if has_gpu and settings.device != "cpu" else "cpu"
        threads = _THREADS_PER_GPU if kind == "gpu" else 1
        # max_calls=0 keeps a GPU worker, and so its model, alive between tasks.
        task = ray.remote(num_gpus=int(kind == "gpu"), max_retries=_RETRIES, max_calls=0)(_task)
        remaining, suspects = map(_absolute, jobs), deque[Job]()
        flying: dict[Any, list[Job]] = {}
        while True:
            while len(flying) < 2 * max(1, ray.cluster_resources().get(kind.upper(), 1)):
                chunk = (
                    [suspects.popleft()]
                    if suspects
                    else list(itertools.islice(remaining, _FILES_PER_TASK[kind]))
                )
                if not chunk:
                    break
                flying[task.remote(settings, chunk, threads)] = chunk
            if not flying:
                return
            [finished], _ = ray.wait(list(flying))
            chunk = flying.pop(finished)
            try:
                yield from ray.get(finished)
            except ray.exceptions.RayError as error:
                if isinstance(cause := getattr(error, "cause", None), TorchchordError):
                    raise cause from None
                # One file may be killing its workers, so each gets a task of its own.
                if len(chunk) > 1:
                    suspects += chunk
                else:
                    reason = cause or type(error).__name__
                    yield Outcome(chunk[0], f"{chunk[0].source}: its worker failed ({reason})")
    finally:
        ray.shutdown()
