"""What becomes of a job, on its way and in the end. Nothing here imports torch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchchord.core.errors import TorchchordError
from torchchord.core.transcription import Transcription
from torchchord.corpus.jobs import Job
from torchchord.runtime.reading import Part, Reader


class Arrival(NamedTuple):
    job: Job
    part: Part


class Outcome(NamedTuple):
    job: Job
    error: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    #: The result of a job with no target.
    data: bytes | None = None
    #: If the settings ask for it, it stands in for ``data``.
    song: Transcription | None = None


Event = Arrival | Outcome


def failed(job: Job, error: BaseException) -> Outcome:
    cause = str(error)
    if not isinstance(error, TorchchordError):
        cause = f"{type(error).__name__}: {cause.partition(chr(10))[0]}"
    return Outcome(job, cause if cause.startswith(job.source) else f"{job.source}: {cause}")


def read_jobs(reader: Reader, jobs: Iterable[Job]) -> Iterator[Event]:
    """Each job's parts. One that cannot be read ends in its outcome instead."""
    for job in jobs:
        light = job.without_content()
        try:
            for part in reader.read(job.recording(), job.boundaries):
                yield Arrival(light, part)
        except Exception as error:  # one file's trouble must not end the night's run
            yield failed(light, error)
