"""A run over a caller's own recordings, whose outcomes come in the order of those."""

from __future__ import annotations

import contextlib
import operator
import sys
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any

from torchchord.corpus.events import Outcome
from torchchord.corpus.jobs import Backlog, Job
from torchchord.corpus.local import local_engine, run_locally
from torchchord.engine.settings import Settings
from torchchord.engine.workload import numba_saving
from torchchord.errors import InputError, TorchchordError, bad_file
from torchchord.io.sources import NamedSamples, as_source
from torchchord.kernels.choice import choose_numba

#: So many recordings are looked at to judge whether the run is a long one.
_SAMPLE = 256


def _job(index: int, audio: Any, sample_rate: int | None) -> Job:
    name = f"recording {index}"
    try:
        source = as_source(audio, sample_rate, name)
    except TorchchordError as error:
        cause = error if isinstance(error, InputError) else bad_file(name, error)
        return Job(str(cause).partition(": ")[0], id=str(index), content=cause)
    if isinstance(source, NamedSamples):  # the caller may fill the same array again
        source = replace(source, samples=source.samples.copy())
    return Job(str(source), id=str(index), content=source)


def _chooses_numba(jobs: Backlog, recordings: Iterable[Any], track: bool) -> bool:
    """By the first recordings. An iterable that goes on and has no length may never end."""
    some = [job.recording() for job in jobs.ahead if not isinstance(job.content, InputError)]
    count = len(jobs) if jobs.holds_all else operator.length_hint(recordings, sys.maxsize)
    return choose_numba(numba_saving(some, track) * max(1, count / max(1, len(jobs))))


def run_in_order(
    settings: Settings, recordings: Iterable[Any], sample_rate: int | None, workers: int
) -> Generator[Outcome, None, None]:
    """An error of the iterable itself is raised after the outcomes of what came before it."""
    failures: list[Exception] = []

    def all_jobs() -> Iterator[Job]:
        try:
            for index, audio in enumerate(recordings):
                yield _job(index, audio, sample_rate)
        except Exception as error:
            failures.append(error)

    jobs = Backlog(all_jobs(), _SAMPLE)
    engine = local_engine(replace(settings, numba=_chooses_numba(jobs, recordings, settings.track)))
    early, turn = dict[int, Outcome](), 0
    with contextlib.closing(run_locally(engine, jobs, workers)) as outcomes:
        for outcome in outcomes:
            early[int(outcome.job.id)] = outcome
            while turn in early:
                yield early.pop(turn)
                turn += 1
    if failures:
        raise failures[0]
