"""What can be made of a batch. Each computes no more than its product holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import nn

from torchchord.chords.labels import ROOTS
from torchchord.core.frames import Boundaries, Frames
from torchchord.core.steps import Wanted
from torchchord.core.transcription import Transcription
from torchchord.features.notes import NOTES
from torchchord.features.pooling import pool
from torchchord.features.spectra import CQT, Notes
from torchchord.io.labels.writers import FORMATS
from torchchord.io.stored.features import features_bytes
from torchchord.model.on_beats import (
    Tracked,
    beat_boundaries,
    on_beats,
    track,
    with_pulse_of,
)
from torchchord.model.recognition import transcriptions
from torchchord.model.recognizer import recognise, score, smooth
from torchchord.model.shipped import beat_tracker
from torchchord.music.beats.pulse import Pulse
from torchchord.music.spelling import respelled
from torchchord.runtime.settings import Settings
from torchchord.runtime.songs import Batch


def _given_beats(batch: Batch) -> list[Pulse]:
    pulses = []
    for ending in (song.ending for song in batch.songs if batch.settings.keeps_beats):
        beats = np.unique(np.asarray(ending.boundaries, float))
        beats = beats[(beats >= 0) & (beats < ending.seconds)]
        bars = None if ending.bars is None else ending.bars[ending.bars < ending.seconds]
        pulses.append(Pulse(beats, bars, ending.beat_length))
    return pulses


def tracked(batch: Batch, features: Frames, wanted: Wanted) -> Tracked:
    """On the user's beats, or on those that are found."""
    tracker, overrides = beat_tracker(features.values.device), batch.settings.overrides
    return track(
        batch.model, tracker, features, wanted, batch.durations, overrides, _given_beats(batch)
    )


def in_the_users_key(song: Transcription, settings: Settings) -> Transcription:
    return song if settings.key is None else replace(song, key=settings.key)


def transcribe(batch: Batch, *, confidence: bool = True, key: bool = True) -> list[Transcription]:
    model, settings = batch.model, batch.settings
    key = key or settings.spelling == "key"
    wanted = Wanted(confidence=confidence, bass=model.inversions, profile=key)
    features = batch.features(fixed_hop=settings.track)
    if settings.track:
        songs = on_beats(model, features, tracked(batch, features, wanted), wanted)
    else:
        out = recognise(model, features, batch.segments, wanted)
        songs = transcriptions(out, model.labels, batch.durations)
    if settings.keeps_beats:
        songs = [*map(with_pulse_of, songs, tracked(batch, features, Wanted()).songs)]
    songs = [in_the_users_key(song, settings) for song in songs]
    return [respelled(song, settings.spelling, settings.transpose) for song in songs]


def _segmented(batch: Batch) -> tuple[Frames, Boundaries | None]:
    """The features, and the user's segments or the tracked beats."""
    frames = batch.features(fixed_hop=batch.settings.track)
    if not batch.settings.track:
        return frames, batch.segments
    return frames, beat_boundaries(tracked(batch, frames, Wanted()).songs, frames)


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
