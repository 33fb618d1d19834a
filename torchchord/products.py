"""What can be made of a batch. Each computes no more than its product holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.chords.labels import ROOTS
from torchchord.engine.settings import Settings
from torchchord.engine.songs import Batch
from torchchord.features.notes import NOTES
from torchchord.features.pooling import mean_over, pool
from torchchord.features.spectra import CQT, Notes
from torchchord.frames import Boundaries, Frames
from torchchord.io.labels.writers import FORMATS
from torchchord.io.stored.features import features_bytes
from torchchord.methods.shipped import beat_tracker
from torchchord.music.beats.pulse import Pulse
from torchchord.music.charts import Heard, aligned, change_weights
from torchchord.music.key import key_of_chords
from torchchord.music.spelling import respelled
from torchchord.music.tidying import tidied
from torchchord.on_beats import (
    Tracked,
    beat_boundaries,
    chord_probabilities,
    cuts_of,
    on_beats,
    track,
    with_pulse_of,
)
from torchchord.pipeline import decide, recognise, score, smooth
from torchchord.recognition import transcriptions
from torchchord.steps import Wanted
from torchchord.transcription import Alignment, Transcription, edges_of

_RUNNERS_UP = 4


def _given_beats(batch: Batch) -> list[Pulse]:
    pulses = []
    for ending in (song.ending for song in batch.songs if batch.settings.keeps_beats):
        beats = np.unique(np.asarray(ending.boundaries, float))
        beats = beats[(beats >= 0) & (beats < ending.seconds)]
        bars = None if ending.bars is None else ending.bars[ending.bars < ending.seconds]
        pulses.append(Pulse(beats, bars, ending.beat_length))
    return pulses


def _track(batch: Batch, features: Frames, wanted: Wanted) -> Tracked:
    tracker, counting = beat_tracker(features.values.device), batch.settings.counting
    return track(
        batch.model, tracker, features, wanted, batch.durations, counting, _given_beats(batch)
    )


def in_the_users_key(song: Transcription, settings: Settings) -> Transcription:
    return song if settings.key is None else replace(song, key=settings.key)


def transcribe(batch: Batch, *, confidence: bool = True, key: bool = True) -> list[Transcription]:
    model, settings = batch.model, batch.settings
    key = key or settings.spelling == "key"
    wanted = Wanted(confidence=confidence, bass=model.inversions, profile=key)
    features = batch.features(fixed_hop=settings.track)
    if settings.track:
        songs = on_beats(model, features, _track(batch, features, wanted), wanted)
    else:
        out = recognise(model, features, batch.segments, wanted)
        songs = transcriptions(out, model.labels, batch.durations)
    if settings.keeps_beats:
        songs = [*map(with_pulse_of, songs, _track(batch, features, Wanted()).songs)]
    songs = [in_the_users_key(song, settings) for song in songs]
    return [respelled(song, settings.spelling, settings.transpose) for song in songs]


def for_players(batch: Batch, *, doubt_altered: bool) -> tuple[Transcription, list[list[str]]]:
    """Of a batch of one song: its tidied chords, and the next best labels of each segment."""
    labels, wanted = batch.model.labels, Wanted(bass=batch.model.inversions, profile=True)
    (scored, bass), chords, [song] = _track(batch, batch.features(fixed_hop=True), wanted)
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


def for_charts(batch: Batch) -> Heard:
    """What a chart is aligned to, of a batch of one song."""
    features, wanted = batch.features(fixed_hop=True), Wanted(scores=True, bass=True)
    scores, bass = score(batch.model, features, None, wanted)
    assert bass is not None
    chords = chord_probabilities(decide(batch.model, features, scores, bass, wanted), scores.hop)
    beats, _ = beat_tracker(features.values.device).listen(features, chords)
    return Heard(batch.model.labels, scores, bass, change_weights(features, beats))


def alignments(batch: Batch, chart: Sequence[str], moves: Sequence[int]) -> list[Alignment]:
    song = aligned(heard := for_charts(batch), chart, moves, batch.durations[0])
    tuning = None if heard.scores.tuning is None else round(float(heard.scores.tuning[0]), 1)
    return [replace(song, tuning=tuning, key=key_of_chords(song))]


def _segmented(batch: Batch) -> tuple[Frames, Boundaries | None]:
    """The features, and the user's segments or the tracked beats."""
    frames = batch.features(fixed_hop=batch.settings.track)
    if not batch.settings.track:
        return frames, batch.segments
    return frames, beat_boundaries(_track(batch, frames, Wanted()).songs, frames)


def _columns(front_end: nn.Module) -> list[str]:
    if isinstance(front_end, CQT):
        return [f"{hertz:.2f} Hz" for hertz in front_end.frequencies.tolist()]
    if isinstance(front_end, Notes):
        return [f"{ROOTS[note % 12]}{note // 12}" for note in range(9, 9 + NOTES)]
    return [*ROOTS, *(f"bass {root}" for root in ROOTS)]


def feature_files(batch: Batch) -> list[bytes]:
    frames, segments = _segmented(batch)
    frames = frames if segments is None else pool(frames, segments)
    return _files(batch, frames, _columns(batch.model.features)[: frames.values.shape[2]])


def score_files(batch: Batch) -> list[bytes]:
    wanted, (frames, segments) = Wanted(path=False, scores=True), _segmented(batch)
    scored, _ = score(batch.model, frames, segments, wanted)
    scores = smooth(batch.model.temporal, scored, wanted).scores
    assert scores is not None
    return _files(batch, scored.with_values(scores), batch.model.labels)


def _files(batch: Batch, frames: Frames, columns: list[str]) -> list[bytes]:
    frames = replace(frames, notes=None, onsets=None).to("cpu")
    return [features_bytes(frames, row, columns) for row in range(len(batch.songs))]


def files(batch: Batch) -> list[Transcription] | list[bytes]:
    """What the settings' ``product`` is made from, or for features the file itself."""
    product = batch.settings.product
    if batch.settings.returns:
        return transcribe(batch)
    if product in FORMATS:
        return transcribe(batch, confidence=product != "lab", key=product in ("json", "jams"))
    return score_files(batch) if product == "scores" else feature_files(batch)
