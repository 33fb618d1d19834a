"""What Ray's workers do. A core that only downsamples never imports torch."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torchchord.corpus.jobs import Arrival, Event, Job, Outcome, read_jobs
from torchchord.dsp.downsampling import Chunk
from torchchord.runtime.allocator import keep_freed_memory
from torchchord.runtime.reading import Reader, noted
from torchchord.runtime.settings import Settings

if TYPE_CHECKING:
    from torchchord.runtime.engine import Engine

#: If a file's downsampled audio exceeds this size, the device worker reads the file itself.
_MOST_BYTES = 64 << 20

#: The events of some jobs. A job whose samples are too large to send stands in for its events.
Parcel = list[Event | Job]


@functools.lru_cache(maxsize=1)
def _engine(settings: Settings) -> Engine:
    from torchchord.runtime.engine import Engine

    keep_freed_memory()
    return Engine(settings)


def transcribe_on_core(settings: Settings, jobs: list[Job]) -> list[Outcome]:
    from torchchord.corpus.device_worker import read_and_process

    return list(read_and_process(_engine(settings), jobs))


def downsample_on_core(reader: Reader, jobs: list[Job]) -> Parcel:
    keep_freed_memory()
    return [item for job in jobs for item in _parcel(reader, job)]


def _parcel(reader: Reader, job: Job) -> Parcel:
    parcel, size = Parcel(), 0
    for event in read_jobs(reader, [job]):
        if isinstance(event, Arrival) and isinstance(event.part, Chunk):
            size += event.part.samples.nbytes
            if size > _MOST_BYTES:
                return [job]
        parcel.append(event)
    return parcel


class DeviceWorker:
    """Runs the model on one GPU. It is a Ray actor, since a process cannot change its GPU."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def ready(self) -> None:
        """Returns once Ray has found this actor a GPU."""

    def finish(self, *parcels: Parcel) -> tuple[str, list[Outcome]]:
        """The device's name, and the outcomes."""
        from torchchord.corpus.device_worker import finishing_on_cpu, process
        from torchchord.runtime.devices import resolve_device

        items, remarks = [item for parcel in parcels for item in parcel], list[str]()

        jobs = [item if isinstance(item, Job) else item.job for item in items]

        def events(reader: Reader, left: set[Job]) -> Iterator[Event]:
            for job, item in zip(jobs, items, strict=True):
                if job in left:
                    yield from read_jobs(reader, [item]) if isinstance(item, Job) else [item]

        with noted(remarks):
            if _engine(self._settings).device != resolve_device(self._settings.device):
                _engine.cache_clear()  # its GPU has been given up
            engine = _engine(self._settings)
            first, *others = finishing_on_cpu(
                engine, jobs, lambda engine, left: process(engine, events(engine.reader, set(left)))
            )
        first = first._replace(warnings=(*dict.fromkeys(remarks), *first.warnings))
        return str(engine.device), [first, *others]
