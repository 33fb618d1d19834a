"""One call from a recording and its chords to their times."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch

from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.chords.spelling import to_harte
from torchchord.chords.transcription import Alignment, Transcription
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.errors import UsageError, bad_file, located, warn_of_recording
from torchchord.io.audio.containers import confirmed_seconds
from torchchord.io.labels.charts import Chart, read_chart
from torchchord.io.sources import Source, as_source
from torchchord.model.building import ModelSettings, model_settings
from torchchord.model.keys import with_keys
from torchchord.model.recognizer import Recognizer
from torchchord.music.charts import ChartEvidence, aligned, check_size
from torchchord.runtime.api import chosen_model
from torchchord.runtime.pipeline import process_recording
from torchchord.runtime.reading import Ending
from torchchord.runtime.settings import Request, Settings
from torchchord.runtime.threads import torch_threads

#: A fit below this value usually means that the chart is for another song or in another key.
POOR_FIT = 0.28
#: Another key is taken if it fits this many times as well as the written one. A poor fit alone
#: would not tell, since a chart that is a fifth away shares enough chords to reach 0.55.
_CLEARLY_BETTER = 1.25


def as_chart(chords: Any) -> Chart:
    if isinstance(chords, str) and not os.path.exists(chords):
        try:
            return as_chart(chords.replace("|", " ").split())
        except UsageError:
            raise bad_file(chords[:60], "neither a file nor a list of chords") from None
    if isinstance(chords, str | os.PathLike):
        chart = read_chart(chords)
    else:
        names = list(chords.labels if isinstance(chords, Transcription) else chords)
        if not all(isinstance(name, str) for name in names):
            raise UsageError("chords must be names like 'Am7', a chart's file, or a transcription")
        chart = Chart([*map(to_harte, names)])
    if not set(chart.labels) - {NO_CHORD, UNKNOWN}:
        raise UsageError("the chart has no chords")
    return chart


def _with_every_quality(model: ModelSettings) -> ModelSettings:
    """Switch to the full vocabulary with inversions. Weights tied to a vocabulary keep it."""
    rich = replace(model, vocabulary=vocabulary_labels("full"), inversions=True)
    try:
        if model.weights is not None:
            rich.check()
    except UsageError:
        return replace(model, inversions=True)
    return rich


def evidence_of(settings: Settings, source: Source) -> tuple[ChartEvidence, Ending]:
    """What a chart is aligned to, and what else is known of the recording."""
    model, request = _with_every_quality(settings.model), Request("chart_evidence")
    result = process_recording(replace(settings, model=model, request=request), source)
    assert result.chart_evidence is not None
    return result.chart_evidence, result.ending


def align_source(
    settings: Settings, source: Source, chart: Chart, transpose: int | str | None
) -> Alignment:
    if transpose not in (None, "auto") and not isinstance(transpose, numbers.Integral):
        raise UsageError(f"transpose must be whole semitones or 'auto', not {transpose!r}")
    if seconds := confirmed_seconds(source):
        check_size(chart.labels, seconds)
    evidence, ending = evidence_of(settings, source)

    def best_of(moves: Iterable[int]) -> Alignment:
        # Shifts run from 4 semitones down to 7 up. On a tie the chart's own key wins.
        shifts = [(chart.capo + move + 4) % 12 - 4 for move in moves]
        with torch_threads(1):
            return aligned(evidence, chart.labels, shifts, ending.seconds)

    song = best_of(range(12) if transpose == "auto" else [int(transpose or 0)])
    remarks = []
    if transpose is None and song.fit * _CLEARLY_BETTER < 1:
        other = best_of(range(1, 12))
        if other.fit >= max(POOR_FIT, song.fit * _CLEARLY_BETTER):
            written = f"the chart fits at only {song.fit:.0%} as it is written"
            remarks += [f"{written}, so it is moved by {other.transpose:+d} semitones"]
            song = other
    if song.fit < POOR_FIT:
        where = " in every key" if transpose in (None, "auto") else ""
        remarks += [f"the chart fits poorly{where}, at {song.fit:.0%}, so the times may be wrong"]
    warn_of_recording([located(source, cause) for cause in remarks], False, stacklevel=3)
    tuning = evidence.scores.tuning
    pitch = None if tuning is None else round(float(tuning[0]), 1)
    noted = (*ending.stored_warnings, *remarks)
    keyed = with_keys(song)
    return replace(song, tuning=pitch, key=keyed.key, keys=keyed.keys, warnings=noted)


def align(
    audio: Any,
    chords: Iterable[str] | str | os.PathLike[str] | Transcription,
    sample_rate: int | None = None,
    *,
    transpose: int | str | None = None,
    device: str | torch.device = "auto",
    tuning: float | None = None,
    weights: str | os.PathLike[str] | None = None,
    model: Recognizer | None = None,
) -> Alignment:
    """The times of chords that are known. A chart that fits poorly gets an ``InputWarning``.

    Args:
        chords: their names, in order and of any quality; or the file of a chart.
        transpose: the semitones by which the recording lies above the chart, beyond any capo that
            the chart names. ``"auto"`` takes the best of all twelve. None keeps the written key,
            unless another fits clearly better.

    The other arguments are those of :func:`transcribe`.
    """
    named = model_settings(None, None, {}, weights, False, tuning)
    settings = Settings(chosen_model(model, named), device=str(device))
    chart = as_chart(chords if isinstance(chords, Iterable | os.PathLike) else [chords])
    return align_source(settings, as_source(audio, sample_rate), chart, transpose)
