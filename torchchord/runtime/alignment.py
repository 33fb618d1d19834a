"""One call from a recording and its chords to their times."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.chords.spelling import to_harte
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.errors import InputWarning, UsageError, bad_file, located
from torchchord.core.steps import Wanted
from torchchord.core.transcription import Alignment, Transcription
from torchchord.io.labels.charts import Chart, read_chart
from torchchord.io.sources import Source, as_source
from torchchord.model.on_beats import chord_probabilities
from torchchord.model.recognizer import decide, score
from torchchord.model.shipped import beat_tracker
from torchchord.music.charts import ChartEvidence, aligned, change_weights, silence_on_time
from torchchord.music.key import key_of_chords
from torchchord.runtime.intake import run_one
from torchchord.runtime.settings import Settings, at_some_rate
from torchchord.runtime.songs import Batch

#: Under this, most charts are another song's or in another key.
POOR_FIT = 0.28


def _chart(chords: Any) -> Chart:
    if isinstance(chords, str) and not os.path.exists(chords):
        try:
            return _chart(chords.replace("|", " ").split())
        except UsageError:
            raise bad_file(chords[:60], "neither a file nor a list of chords") from None
    if isinstance(chords, str | os.PathLike):
        chart = read_chart(chords)
    else:
        names = list(chords.labels if isinstance(chords, Transcription) else chords)
        if not all(isinstance(name, str) for name in names):
            raise UsageError(
                "chords must be names such as 'Am7', a chart's file, or a transcription"
            )
        chart = Chart([*map(to_harte, names)])
    if not set(chart.labels) - {NO_CHORD, UNKNOWN}:
        raise UsageError("the chart has no chords")
    return chart


def _with_every_quality(settings: Settings) -> Settings:
    """The weights of some methods serve only their own vocabulary."""
    rich = replace(settings, labels=vocabulary_labels("full"))
    try:
        at_some_rate(rich.recognizer)
    except UsageError:
        return settings
    return rich


def for_charts(batch: Batch) -> ChartEvidence:
    """What a chart is aligned to, of a batch of one song."""
    features, wanted = batch.features(fixed_hop=True), Wanted(scores=True, bass=True)
    scores, bass = score(batch.model, features, None, wanted)
    assert bass is not None
    scores = silence_on_time(scores)
    chords = chord_probabilities(decide(batch.model, features, scores, bass, wanted), scores.hop)
    beats, _ = beat_tracker(features.values.device).listen(features, chords)
    return ChartEvidence(batch.model.labels, scores, bass, change_weights(features, beats, chords))


def _alignments(batch: Batch, chart: Sequence[str], moves: Sequence[int]) -> list[Alignment]:
    song = aligned(heard := for_charts(batch), chart, moves, batch.durations[0])
    tuning = None if heard.scores.tuning is None else round(float(heard.scores.tuning[0]), 1)
    return [replace(song, tuning=tuning, key=key_of_chords(song))]


def align_source(
    settings: Settings, source: Source, chords: Any, transpose: int | str
) -> Alignment:
    if transpose != "auto" and not isinstance(transpose, numbers.Integral):
        raise UsageError(f"transpose must be whole semitones or 'auto', not {transpose!r}")
    chart = _chart(chords if isinstance(chords, Iterable | os.PathLike) else [chords])
    moves = range(12) if transpose == "auto" else [int(transpose)]
    # Of equal fits the chart's own key wins, and a capo is rather high than a key far down.
    moves = [(chart.capo + move + 4) % 12 - 4 for move in moves]
    settings = _with_every_quality(replace(settings, track=True, inversions=True))
    song = run_one(settings, source, lambda batch: _alignments(batch, chart.labels, moves))
    if song.fit < POOR_FIT:
        advice = "" if transpose == "auto" else "; if it is in another key, set transpose to auto"
        cause = f"the chart fits poorly, at {song.fit:.0%}, so the times may be wrong{advice}"
        warnings.warn(located(source, cause), InputWarning, stacklevel=3)
    return song


def align(
    audio: Any,
    chords: Iterable[str] | str | os.PathLike[str] | Transcription,
    sample_rate: int | None = None,
    *,
    transpose: int | str = 0,
    device: str | torch.device = "auto",
    tuning: float | None = None,
    weights: str | os.PathLike[str] | None = None,
) -> Alignment:
    """The times of chords that are known. A chart that fits poorly gets an ``InputWarning``.

    Args:
        chords: their names, in order and of any quality; or the file of a chart.
        transpose: the semitones by which the recording lies above the chart, beyond any capo that
            the chart names. ``"auto"`` tries all twelve.

    The other arguments are those of :func:`transcribe`.
    """
    stored = None if weights is None else os.fspath(weights)
    settings = Settings(weights=stored, device=str(device), tuning=tuning)
    return align_source(settings, as_source(audio, sample_rate), chords, transpose)
