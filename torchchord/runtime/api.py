"""One call from a recording, or from many, to the chords."""

from __future__ import annotations

import functools
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import torch

from torchchord.chords.keys import checked_key
from torchchord.core.errors import UsageError
from torchchord.core.metre import checked_overrides
from torchchord.core.options import SPELLINGS
from torchchord.core.transcription import Transcription
from torchchord.io.labels.boundaries import Cuts, read_cuts
from torchchord.io.sources import Source, as_source
from torchchord.model.building import Vocabulary, resolve_vocabulary
from torchchord.runtime import products
from torchchord.runtime.devices import on_device
from torchchord.runtime.engine import Engine
from torchchord.runtime.intake import analysed, finished
from torchchord.runtime.reading import with_cuts
from torchchord.runtime.settings import Settings, beat_settings

Audio = str | os.PathLike[str] | bytes | BinaryIO | Mapping[str, Any] | np.ndarray | torch.Tensor
Times = str | os.PathLike[str] | Sequence[float] | np.ndarray

_shared_engine = functools.lru_cache(maxsize=4)(Engine)


def transcribe(
    audio: Audio,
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
    bpm: float | None = None,
    metre: int | str | None = None,
    bar_at: float | None = None,
    key: str | None = None,
    weights: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Transcription:
    """The chords of one recording.

    Args:
        audio: a path, a file's bytes, a binary file object or a Hugging Face audio value; or
            samples, with channels on the shorter axis if there are two axes.
        sample_rate: of the samples. A file brings its own.
        device: ``auto`` takes CUDA, then MPS, then the CPU.
        spelling: ``key`` spells each chord for the key around it.
        transpose: semitones by which to move the chords and the key.
        segments: times or a file of them. Each stretch between them is labelled on its own.
        beats: the same, but the method smooths across them. ``"auto"`` finds beats and bars.
        bpm, metre, bar_at: the tempo; the beats to a bar, or a signature such as ``"6/8"``; and the
            time at which some bar starts. Without ``beats``, any of them finds the rest.
        key: the recording's, such as ``"F#m"`` or ``"Eb major"``.

    The other arguments are those of :func:`torchchord.recognizer`.
    """
    overrides = beat_settings(beats, segments, checked_overrides(bpm, metre, bar_at))
    settings = model_settings(
        method, vocabulary, inversions, tuning, spelling, transpose, weights, options
    )
    source = as_source(audio, sample_rate)
    settings = replace(settings, key=checked_key(key), **overrides)
    times = None if settings.track else beats if segments is None else segments
    return on_device(
        device, lambda name: _transcribe(replace(settings, device=name), source, times)
    )


def model_settings(
    method: str | None,
    vocabulary: Vocabulary | None,
    inversions: bool,
    tuning: float | None,
    spelling: str,
    transpose: int,
    weights: str | os.PathLike[str] | None,
    options: dict[str, Any],
) -> Settings:
    if spelling not in SPELLINGS:
        raise UsageError(f"spelling must be {' or '.join(SPELLINGS)}, not {spelling!r}")
    if not isinstance(transpose, numbers.Integral):
        raise UsageError(f"transpose must be a whole number of semitones, not {transpose!r}")
    hashable = {k: tuple(v) if isinstance(v, list | set) else v for k, v in options.items()}
    return Settings(
        method=method,
        labels=None if vocabulary is None else resolve_vocabulary(vocabulary),
        options=tuple(hashable.items()),
        weights=None if weights is None else os.fspath(weights),
        inversions=inversions,
        tuning=tuning,
        spelling=spelling,
        transpose=int(transpose),
    )


def _transcribe(settings: Settings, source: Source, times: Times | None) -> Transcription:
    # A weights file may have changed since the last call.
    engine = _shared_engine(settings) if settings.weights is None else Engine(settings)
    song = analysed(engine, engine.reader.read(source))
    if isinstance(times, str | os.PathLike):
        song.ending = with_cuts(song.ending, read_cuts(times, settings.unit), times)
    elif times is not None:
        song.ending = with_cuts(
            song.ending, Cuts(np.asarray(times)), f"the list of {settings.unit}"
        )
    return finished(engine, products.transcribe, song)
