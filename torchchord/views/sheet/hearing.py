"""From the files that a user names to the song that a sheet or a page shows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchchord.chords.bars import has_bars
from torchchord.chords.labels import NO_CHORD
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.transcription import edges_of
from torchchord.features.pooling import mean_over
from torchchord.io.labels.annotations import read_label_file, read_labels
from torchchord.io.labels.boundaries import read_cuts
from torchchord.model.building import ModelSettings
from torchchord.model.keys import with_keys
from torchchord.model.methods import DEFAULT_METHOD
from torchchord.model.on_beats import with_pulse_of
from torchchord.music.beats.pulse import Pulse, counted_pulse
from torchchord.runtime.pipeline import process_recording
from torchchord.runtime.products import Result
from torchchord.runtime.settings import Request, Settings

#: A shorter gap at either end of a label file is closed rather than called ``N``.
_GAP = 0.05
_RUNNERS_UP = 4


class ShownSong(NamedTuple):
    song: Transcription
    #: The next best labels of each segment.
    others: list[list[str]]
    #: Whether all of the recording could be decoded.
    whole: bool


def covering(song: Transcription, seconds: float) -> Transcription:
    """The song from 0 to at least ``seconds``, with ``N`` before and after its own chords."""
    edges, labels = edges_of(song).tolist(), song.labels
    before, after = int(edges[0] > _GAP), int(seconds - edges[-1] > _GAP)
    edges = [0.0, *edges[1 - before : len(edges) - 1 + after], max(seconds, edges[-1])]
    sure = song.confidences
    return replace(
        song,
        intervals=np.column_stack([edges[:-1], edges[1:]]),
        labels=[NO_CHORD] * before + labels + [NO_CHORD] * after,
        confidences=None if sure is None else np.pad(sure, (before, after), constant_values=1),
    )


def _runners_up(result: Result) -> list[list[str]]:
    """For each segment, the other labels whose mean probability over it is highest."""
    song, scores, labels = result.song, result.scores, result.columns
    assert song is not None and scores is not None
    edges = torch.tensor(edges_of(song)[None], dtype=scores.edges.dtype)
    means = mean_over(scores.values.softmax(2), scores.edges, edges)[0]
    return [
        [labels[index] for index in ranking if labels[index] != own][:_RUNNERS_UP]
        for ranking, own in zip(means.argsort(descending=True).tolist(), song.labels, strict=True)
    ]


def _with_altered_fifths(model: ModelSettings) -> ModelSettings:
    """Add dim and aug to the default vocabulary, since Bm for Bdim would have a wrong note."""
    if (
        model.vocabulary is None
        and model.weights is None
        and model.method in (None, DEFAULT_METHOD)
    ):
        return replace(model, vocabulary=vocabulary_labels(["maj", "min", "dim", "aug"]))
    return model


def hear(settings: Settings, path: str, labels: str | None, beats: str | None) -> ShownSong:
    """A recording's chords, or the chords in the file ``labels``, on the recording's bars.

    The bars come from the file ``beats``, or else from the label file, or else from the tracker.
    """
    given = None if labels is None else read_label_file(labels)
    request = settings.request
    if beats is None and given and has_bars(given.song) and request.overrides.bpm is None:
        beats = labels
    request = replace(request, boundaries="beats" if beats else "auto", with_frames=True)
    model = _with_altered_fifths(settings.model)
    result = process_recording(replace(settings, model=model, request=request), path, beats)
    heard, whole = result.song, not result.ending.warnings
    assert heard is not None
    if given is None:
        return ShownSong(heard, _runners_up(result), whole)
    chords = covering(given.of_recording(heard.duration), heard.duration)
    song = with_keys(replace(with_pulse_of(chords, heard), tuning=heard.tuning), request.key)
    return ShownSong(song, [[] for _ in song.labels], whole)


def read_song(request: Request, path: str, beats: str | None) -> Transcription:
    """A label file's chords, on its own bars unless the user gives beats, a tempo or a metre."""
    song = read_labels(path)
    if request.boundaries is not None:
        given = None
        if beats is not None:
            given = Pulse(*read_cuts(beats, "beats"))
        elif song.beats is not None and has_bars(song):
            given = Pulse(song.beats, song.bars, song.beat_length)
        song = replace(song, **counted_pulse(given, request.overrides, song.duration)._asdict())
    return with_keys(song, request.key)
