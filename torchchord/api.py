"""One call from a recording to its chords."""

from __future__ import annotations

import functools
import numbers
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchchord import products
from torchchord.dsp.samples import as_array
from torchchord.engine.devices import on_device
from torchchord.engine.engine import Engine
from torchchord.engine.intake import analysed, finished
from torchchord.engine.settings import Settings, asks_for_tracking
from torchchord.engine.workload import SAVING_PER_SAMPLE, numba_saving
from torchchord.errors import UsageError
from torchchord.io.audio.files import array_stream
from torchchord.io.labels.boundaries import read_boundaries
from torchchord.io.labels.records import check_within
from torchchord.kernels.choice import choose_numba
from torchchord.methods.building import Vocabulary, resolve_vocabulary
from torchchord.options import SPELLINGS
from torchchord.transcription import Transcription

Times = str | os.PathLike[str] | Sequence[float] | np.ndarray

_shared_engine = functools.lru_cache(maxsize=4)(Engine)


def transcribe(
    audio: str | os.PathLike[str] | np.ndarray | torch.Tensor,
    sample_rate: int | None = None,
    *,
    method: str | None = None,
    vocabulary: Vocabulary | None = None,
    device: str | torch.device = "auto",
    inversions: bool = False,
    tuning: float | None = None,
    spelling: str = "fixed",
    transpose: int = 0,
    segments: Times | None = None,
    beats: Times | None = None,
    weights: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Transcription:
    """The chords of one recording.

    Args:
        audio: a file; or samples, with channels on the shorter axis if there are two axes.
        sample_rate: of the samples. A file brings its own.
        device: ``auto`` takes CUDA, then MPS, then the CPU.
        spelling: ``key`` spells each chord for the key around it.
        transpose: semitones by which to move the chords and the key.
        segments: times or a file of them. Each stretch between them is labelled on its own.
        beats: the same, but the method smooths across them. ``"auto"`` finds beats and bars.

    The other arguments are those of :func:`torchchord.recognizer`.
    """
    if segments is not None and beats is not None:
        raise UsageError("give segments or beats, not both")
    if spelling not in SPELLINGS:
        raise UsageError(f"spelling must be {' or '.join(SPELLINGS)}, not {spelling!r}")
    if not isinstance(transpose, numbers.Integral):
        raise UsageError(f"transpose must be a whole number of semitones, not {transpose!r}")
    track = asks_for_tracking(beats)
    hashable = {k: tuple(v) if isinstance(v, list | set) else v for k, v in options.items()}
    settings = Settings(
        method=method,
        labels=None if vocabulary is None else resolve_vocabulary(vocabulary),
        options=tuple(hashable.items()),
        weights=None if weights is None else os.fspath(weights),
        inversions=inversions,
        tuning=tuning,
        unit="segments" if beats is None else "beats",
        track=track,
        spelling=spelling,
        transpose=int(transpose),
    )
    if isinstance(audio, str | os.PathLike):
        if sample_rate is not None:
            raise UsageError("sample_rate is for arrays; a file brings its own")
        saving = numba_saving([os.fspath(audio)])
    elif sample_rate is None:
        raise UsageError("an array or tensor needs its sample_rate")
    else:
        audio = as_array(audio)
        saving = SAVING_PER_SAMPLE * max(audio.shape)
    settings = replace(settings, numba=choose_numba(saving))
    times = None if track else beats if segments is None else segments
    return on_device(
        device, lambda name: _transcribe(replace(settings, device=name), audio, sample_rate, times)
    )


def _transcribe(
    settings: Settings, audio: Any, sample_rate: int | None, times: Times | None
) -> Transcription:
    # A weights file may have changed since the last call.
    engine = _shared_engine(settings) if settings.weights is None else Engine(settings)
    if sample_rate is None:
        song = analysed(engine, engine.reader.file(os.fspath(audio)))
    else:
        song = analysed(engine, engine.reader.stream(array_stream(audio, sample_rate)))
    if times is not None:
        if isinstance(times, str | os.PathLike):
            cuts, name = read_boundaries(times, unit=settings.unit), times
        else:
            cuts, name = np.asarray(times), f"the list of {settings.unit}"
        if cuts.size and cuts.dtype.kind in "fiu":  # anything else is refused by the pooling
            check_within(cuts.max(), song.ending.seconds, name)
        song.ending = song.ending._replace(boundaries=cuts)
    return finished(engine, products.transcribe, song)
