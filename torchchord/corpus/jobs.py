"""Jobs (one per recording), their queue, and their outcomes. Nothing here imports torch."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Reversible
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torchchord.chords.transcription import Transcription
from torchchord.core.errors import InputError, TorchchordError
from torchchord.io.archives.members import Unread
from torchchord.io.fingerprints import fingerprint, text_fingerprint
from torchchord.io.sources import NamedBytes, NamedSamples, Source
from torchchord.io.stored.manifest import ListedOutput
from torchchord.io.stored.provenance import Provenance
from torchchord.io.stored.table import Row
from torchchord.runtime.reading import Part, Reader

#: The most bytes of recordings that are read ahead of the workers.
_MOST_BYTES_AHEAD = 32 << 20


@dataclass(frozen=True, order=True, slots=True)
class Job:
    #: A file's path. If the job has a ``content``, this is only its name in messages.
    source: str
    #: The file to write. With None, the outcome carries the result.
    target: str | None = None
    boundaries: str | None = None
    id: str = ""
    #: The recording, the way to read it from its archive, or the error that prevents reading it.
    content: Source | Unread | InputError | None = field(default=None, compare=False)
    #: What the result is stored with, if it is stored. The worker adds the fingerprint.
    provenance: Provenance | None = field(default=None, compare=False)
    #: The target's place in the manifest of its folder.
    listed: ListedOutput | None = field(default=None, compare=False)
    #: The table columns that describe the recording's sample: its place, and the kept fields.
    metadata: Row | None = field(default=None, compare=False)

    def recording(self) -> Source:
        if isinstance(self.content, InputError):
            raise self.content
        if isinstance(self.content, Unread):
            return NamedBytes(self.source, self.content.read())
        return self.content or self.source

    def with_fingerprint(self) -> Job:
        if self.provenance is None:
            return self
        content = self.content
        own = (
            content.fingerprint() if isinstance(content, Unread) else fingerprint(self.recording())
        )
        both = own if self.boundaries is None else f"{own} {text_fingerprint(self.boundaries)}"
        return replace(self, provenance=self.provenance._replace(fingerprint=both))

    def without_content(self) -> Job:
        """An equal job that is light to send and to keep."""
        return replace(self, content=None)

    @property
    def held_bytes(self) -> int:
        if isinstance(self.content, NamedSamples):
            return self.content.samples.nbytes
        return len(self.content.data) if isinstance(self.content, NamedBytes) else 0


class Backlog:
    """A queue that reads up to ``most`` jobs ahead. It is empty only when no job is left."""

    def __init__(self, jobs: Iterable[Job], most: int = 1) -> None:
        self._rest, self._most = iter(jobs), most
        self.ahead, self._bytes = deque[Job](), 0
        self.holds_all = False
        self._fill()

    def __len__(self) -> int:
        return len(self.ahead)

    def __iter__(self) -> Iterator[Job]:
        """Takes all remaining jobs, without reading ahead any more."""
        while self.ahead:
            yield self.ahead.popleft()
        yield from self._rest

    def _fill(self) -> None:
        while len(self.ahead) < self._most and self._bytes < _MOST_BYTES_AHEAD:
            if (job := next(self._rest, None)) is None:
                self.holds_all = True
                return
            self.ahead.append(job)
            self._bytes += job.held_bytes

    def take(self, count: int = 1) -> list[Job]:
        jobs = [self.ahead.popleft() for _ in range(min(count, len(self.ahead)))]
        self._bytes -= sum(job.held_bytes for job in jobs)
        self._fill()
        return jobs

    def put_back(self, jobs: Reversible[Job]) -> None:
        self.ahead.extendleft(reversed(jobs))
        self._bytes += sum(job.held_bytes for job in jobs)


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
    #: The transcription, in place of ``data``, if the request ``returns`` it.
    song: Transcription | None = None
    #: Whether more than a second of the recording could not be read.
    incomplete: bool = False


Event = Arrival | Outcome


def failed(job: Job, error: BaseException) -> Outcome:
    cause = str(error)
    if not isinstance(error, TorchchordError):
        cause = f"{type(error).__name__}: {cause.partition(chr(10))[0]}"
    return Outcome(job, cause if cause.startswith(job.source) else f"{job.source}: {cause}")


def read_jobs(reader: Reader, jobs: Iterable[Job]) -> Iterator[Event]:
    """Each job's parts. A job that cannot be read ends with a failed outcome."""
    for job in jobs:
        light = job.without_content()
        try:
            # The fingerprint is taken first, so that a file which grows meanwhile is done again.
            light = job.with_fingerprint().without_content()
            for part in reader.read(job.recording(), job.boundaries):
                yield Arrival(light, part)
        except Exception as error:  # an error in one file must not end the whole run
            yield failed(light, error)
