"""``transcribe``: one call from a recording to its chords."""

from __future__ import annotations

import copy
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import torch

from torchchord.chords.transcription import Transcription
from torchchord.core.errors import UsageError
from torchchord.features.front_end import FrontEnd
from torchchord.io.audio.files import Span
from torchchord.io.labels.boundaries import Cuts
from torchchord.io.sources import as_source
from torchchord.model.building import ModelSettings, Vocabulary, model_settings
from torchchord.model.recognizer import Recognizer
from torchchord.runtime.pipeline import process_recording
from torchchord.runtime.settings import Settings, checked_request

Audio = str | os.PathLike[str] | bytes | BinaryIO | Mapping[str, Any] | np.ndarray | torch.Tensor
Times = str | os.PathLike[str] | Sequence[float] | np.ndarray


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
    model: Recognizer | None = None,
    start: float | None = None,
    end: float | None = None,
    **options: Any,
) -> Transcription:
    """The chords of one recording.

    Args:
        audio: a path, a file's bytes, a binary file object or a Hugging Face audio value; or
            samples, with channels on the shorter axis if there are two axes.
        sample_rate: needed for samples. A file brings its own.
        device: ``auto`` takes CUDA, then MPS, then the CPU.
        spelling: ``key`` spells each chord for the key around it.
        transpose: semitones by which to move the chords and the key.
        segments: times or a file of them. Each stretch between them is labelled on its own.
        beats: times or a file of them, on which the chords may change. Unlike segments, they are
            smoothed across. ``"auto"`` finds beats and bars.
        bpm, metre, bar_at: the tempo; the beats to a bar, or a signature such as ``"6/8"``; and the
            time at which some bar starts. Without ``beats``, each implies ``"auto"``.
        key: the key in which the recording opens, such as ``"F#m"`` or ``"Eb major"``.
        model: your own recogniser, on a front end from ``torchchord.features``. It replaces the
            arguments that build one. A copy of it runs, in evaluation mode and in float32.
        start, end: the seconds of an excerpt to decode and label. All times, given or returned,
            still count from the recording's start.

    The other arguments are those of :func:`torchchord.recognizer`.
    """
    named = model_settings(method, vocabulary, options, weights, inversions, tuning)
    request = checked_request(
        beats=beats,
        segments=segments,
        bpm=bpm,
        metre=metre,
        bar_at=bar_at,
        key=key,
        spelling=spelling,
        transpose=transpose,
    )
    given = None if request.boundaries == "auto" else beats if segments is None else segments
    boundaries = given if isinstance(given, str | os.PathLike | None) else _checked_times(given)
    span = _checked_span(start, end)
    if bar_at is not None:
        overrides = request.overrides._replace(bar_at=float(bar_at) - span.start)
        request = replace(request, overrides=overrides)
    settings = Settings(chosen_model(model, named), request, device=str(device))
    song = process_recording(settings, as_source(audio, sample_rate), boundaries, span).song
    assert song is not None
    times: Any = {name: getattr(song, name) for name in ("intervals", "beats", "bars")}
    times = {name: own + span.start for name, own in times.items() if own is not None}
    keys = tuple((first + span.start, last + span.start, name) for first, last, name in song.keys)
    return replace(song, **times, keys=keys)


def _checked_span(start: float | None, end: float | None) -> Span:
    span = Span(0.0 if start is None else start, math.inf if end is None else end)
    if not (all(isinstance(time, numbers.Real) for time in span) and 0 <= span.start < span.end):
        raise UsageError(f"expected seconds with 0 <= start < end, not {start!r} and {end!r}")
    return Span(float(span.start), float(span.end))


def chosen_model(model: Recognizer | None, named: ModelSettings) -> ModelSettings:
    """The settings for the user's own ``model``, or ``named`` if there is no model."""
    if model is None:
        return named
    if named != ModelSettings():
        raise UsageError(
            "a model brings its own method, weights, vocabulary, inversions, tuning and options, "
            "so give none of these with model="
        )
    # The runtime calls the steps and their stages itself, so it would skip a custom ``forward``.
    if not (
        getattr(type(model), "forward", None) is Recognizer.forward
        and type(model.features).forward is FrontEnd.forward
    ):
        raise UsageError(
            "model must be a torchchord.Recognizer on a front end from torchchord.features, "
            "and neither may override forward; a method's name goes in method="
        )
    return ModelSettings(module=copy.deepcopy(model).cpu())


def _checked_times(given: Sequence[float] | np.ndarray) -> Cuts:
    times = np.asarray(given)
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
        raise UsageError("beats and segments must be finite times in seconds, or a file of them")
    return Cuts(np.unique(times).astype(float))
