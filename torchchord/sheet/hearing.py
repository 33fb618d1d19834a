"""From the files that a user names to the song that a sheet or a page shows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchchord import products
from torchchord.chords.labels import NO_CHORD
from torchchord.engine.intake import run_file
from torchchord.engine.settings import Settings
from torchchord.engine.songs import Batch
from torchchord.io.labels.annotations import read_label_file
from torchchord.transcription import Transcription, edges_of

#: A shorter gap at either end of a label file is closed rather than called ``N``.
_GAP = 0.05


class Heard(NamedTuple):
    song: Transcription
    #: The runners-up of each segment.
    others: list[list[str]]
    #: Whether all of the recording could be decoded.
    whole: bool


def covering(song: Transcription, seconds: float) -> Transcription:
    """From 0 to at least ``seconds``, with ``N`` where the song says nothing."""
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


def _heard(batch: Batch) -> list[Heard]:
    found = zip(products.with_runners_up(batch), batch.songs, strict=True)
    return [Heard(*chords, not song.ending.warnings) for chords, song in found]


def hear(settings: Settings, path: str, labels: str | None) -> Heard:
    """A recording's chords, or those of ``labels``, on the recording's bars."""
    given = None if labels is None else read_label_file(labels)
    song, others, whole = run_file(replace(settings, track=True), path, _heard)
    if given is not None:
        chords = covering(given.of_recording(song.duration), song.duration)
        song = replace(chords, tuning=song.tuning, beats=song.beats, bars=song.bars)
        others = [[] for _ in song.labels]
    return Heard(song, others, whole)
