"""From the files that a user names to the song that a sheet or a page shows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import NO_CHORD
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.steps import Wanted
from torchchord.core.transcription import Transcription, edges_of
from torchchord.features.pooling import mean_over
from torchchord.io.labels.annotations import read_label_file, read_labels
from torchchord.io.labels.boundaries import Cuts, read_cuts
from torchchord.model.methods import DEFAULT_METHOD
from torchchord.model.on_beats import cuts_of, with_pulse_of
from torchchord.music.beats.pulse import Pulse, counted_pulse
from torchchord.music.tidying import tidied
from torchchord.runtime import products
from torchchord.runtime.intake import run_one
from torchchord.runtime.reading import with_cuts
from torchchord.runtime.settings import Settings
from torchchord.runtime.songs import Batch
from torchchord.views.sheet.bars import has_bars

#: A shorter gap at either end of a label file is closed rather than called ``N``.
_GAP = 0.05
_RUNNERS_UP = 4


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


def _for_players(batch: Batch, *, doubt_altered: bool) -> tuple[Transcription, list[list[str]]]:
    """Of a batch of one song: its tidied chords, and the next best labels of each segment."""
    labels, wanted = batch.model.labels, Wanted(bass=batch.model.inversions, profile=True)
    (scored, bass), chords, [song] = products.tracked(batch, batch.features(fixed_hop=True), wanted)
    edges, chords = np.r_[cuts_of(song), song.duration], chords.to("cpu")

    def means(values: Tensor, bounds: np.ndarray) -> np.ndarray:
        between = torch.tensor(bounds[None], dtype=chords.edges.dtype)
        return mean_over(values[:1].cpu(), chords.edges[:1], between)[0].double().numpy()

    notes = None if bass is None else means(bass, edges).clip(0)
    song = tidied(
        song, edges, labels, means(chords.values, edges), notes, doubt_altered=doubt_altered
    )
    # Without the path's half, so that doubt shows.
    alone = means(scored.values.softmax(2), edges_of(song))
    own = [labels.index(label.partition("/")[0]) for label in song.labels]
    others = [
        [labels[index] for index in row if labels[index] != label][:_RUNNERS_UP]
        for row, label in zip(np.argsort(-alone).tolist(), song.labels, strict=True)
    ]
    return replace(song, confidences=alone[range(len(own)), own].clip(0, 1)), others


def _beats_of(song: Transcription) -> Cuts | None:
    """The beats that a label file brings."""
    if song.beats is None or not has_bars(song):
        return None
    return Cuts(song.beats, song.bars, song.beat_length)


def _with_altered_fifths(settings: Settings) -> Settings:
    """B minor in the place of B diminished would be a wrong note, not a simpler chord."""
    is_free = settings.labels is None and settings.weights is None
    if is_free and settings.method in (None, DEFAULT_METHOD):
        return replace(settings, labels=vocabulary_labels(["maj", "min", "dim", "aug"]))
    return settings


def hear(settings: Settings, path: str, labels: str | None, beats: str | None) -> Heard:
    """A recording's chords, or those of ``labels``, on the user's bars or else the recording's."""
    given = None if labels is None else read_label_file(labels)
    cuts = None if beats is None else read_cuts(beats, "beats")
    if cuts is None and given is not None and settings.overrides.bpm is None:
        cuts = _beats_of(given.song)
    ours = _with_altered_fifths(settings)

    def heard(batch: Batch) -> list[Heard]:
        chords = _for_players(batch, doubt_altered=ours is not settings)
        return [Heard(*chords, whole=not batch.songs[0].ending.warnings)]

    song, others, whole = run_one(
        replace(ours, unit="beats", track=cuts is None, keeps_beats=cuts is not None),
        path,
        heard,
        lambda ending: ending if cuts is None else with_cuts(ending, cuts, beats or labels),
    )
    if given is not None:
        chords = covering(given.of_recording(song.duration), song.duration)
        song = replace(with_pulse_of(chords, song), tuning=song.tuning)
        others = [[] for _ in song.labels]
    return Heard(products.in_the_users_key(song, settings), others, whole)


def read_song(settings: Settings, path: str, beats: str | None) -> Transcription:
    """A label file's chords, on its own bars unless the user says more."""
    song = read_labels(path)
    if beats is not None or settings.overrides.is_given:
        cuts = _beats_of(song) if beats is None else read_cuts(beats, "beats")
        pulse = counted_pulse(cuts and Pulse(*cuts), settings.overrides, song.duration)
        song = replace(song, **pulse._asdict())
    return products.in_the_users_key(song, settings)
