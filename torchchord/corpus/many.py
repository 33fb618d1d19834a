"""``transcribe_many``: a corpus run over the caller's own recordings, with results in order."""

from __future__ import annotations

import contextlib
import io
import numbers
import os
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch

from torchchord.core.errors import InputError, UsageError, bad_file, first_line, warn_of_recording
from torchchord.corpus.cores import usable_cores
from torchchord.corpus.jobs import Job, Outcome
from torchchord.corpus.local import local_engine, run_locally
from torchchord.io.sources import NamedSamples, as_source
from torchchord.kernels.choice import load_numba
from torchchord.model.building import Vocabulary, model_settings
from torchchord.model.recognizer import Recognizer
from torchchord.runtime.api import Audio, chosen_model
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Settings, checked_request


def transcribe_many(
    sources: Iterable[Audio],
    sample_rate: int | None = None,
    *,
    errors: str = "raise",
    jobs: int | None = None,
    method: str | None = None,
    vocabulary: Vocabulary | None = None,
    device: str | torch.device = "auto",
    inversions: bool = False,
    tuning: float | None = None,
    spelling: str = "fixed",
    transpose: int = 0,
    beats: str | None = None,
    weights: str | os.PathLike[str] | None = None,
    model: Recognizer | None = None,
    **options: Any,
) -> Generator[Any, None, None]:
    """A ``Transcription`` for each of any number of recordings, lazily and in their order.

    Each result's ``id`` is its source's path or name, or else ``recording 0`` and so on.
    The function uses the command's workers and batches, and reads a few hundred recordings ahead.

    Args:
        sources: any iterable of what :func:`transcribe` takes.
        errors: ``raise`` ends at a recording that cannot be used. ``return`` yields its
            ``InputError`` in its place, and goes on.
        jobs: the number of workers; left out, one for each core.
        beats: ``"auto"`` or None.

    The other arguments are those of :func:`transcribe`.
    """
    if isinstance(sources, str | os.PathLike | bytes | Mapping | io.IOBase):
        raise UsageError("this takes several recordings; for one, use transcribe")
    if not (isinstance(sources, Iterable) or hasattr(sources, "__getitem__")):
        raise UsageError(f"sources must be an iterable, not {type(sources).__name__}")
    if errors not in ("raise", "return"):
        raise UsageError(f"errors must be 'raise' or 'return', not {errors!r}")
    if jobs is not None and not (isinstance(jobs, numbers.Integral) and jobs >= 1):
        raise UsageError(f"jobs must be a whole number from 1, not {jobs!r}")
    named = model_settings(method, vocabulary, options, weights, inversions, tuning)
    request = checked_request(beats=beats, spelling=spelling, transpose=transpose)
    if request.boundaries == "beats":
        raise UsageError("beats must be 'auto' or None, since given ones fit only one recording")
    # The engine is built here, so that wrong options fail before the first result is asked for.
    chosen = chosen_model(model, named)
    engine = local_engine(Settings(chosen, request, device=str(device), numba=load_numba()))
    return _results(_run_in_order(engine, sources, sample_rate, jobs or usable_cores()), errors)


def _results(outcomes: Generator[Outcome, None, None], errors: str) -> Generator[Any, None, None]:
    with contextlib.closing(outcomes):
        for outcome in outcomes:
            warn_of_recording(outcome.warnings, outcome.incomplete, stacklevel=2)
            if outcome.error and errors == "raise":
                raise InputError(outcome.error)
            song = outcome.song
            yield (
                InputError(outcome.error) if song is None else replace(song, id=outcome.job.source)
            )


def _job(index: int, audio: Any, sample_rate: int | None) -> Job:
    name = f"recording {index}"
    try:
        source = as_source(audio, sample_rate, name)
    except Exception as error:  # a source's own decoder or file object may raise anything
        cause = error if isinstance(error, InputError) else bad_file(name, first_line(error))
        return Job(str(cause).partition(": ")[0], id=str(index), content=cause)
    if isinstance(source, NamedSamples):  # the caller may fill the same array again
        source = replace(source, samples=source.samples.copy())
    return Job(str(source), id=str(index), content=source)


def _run_in_order(
    engine: Engine, recordings: Iterable[Any], sample_rate: int | None, workers: int
) -> Generator[Outcome, None, None]:
    """Yield outcomes in input order. If ``recordings`` raises, earlier outcomes come first."""
    failures: list[Exception] = []

    def all_jobs() -> Iterator[Job]:
        try:
            for index, audio in enumerate(recordings):
                yield _job(index, audio, sample_rate)
        except Exception as error:
            failures.append(error)

    early, turn = dict[int, Outcome](), 0
    with contextlib.closing(run_locally(engine, all_jobs(), workers)) as outcomes:
        for outcome in outcomes:
            early[int(outcome.job.id)] = outcome
            while turn in early:
                yield early.pop(turn)
                turn += 1
    if failures:
        raise failures[0]
