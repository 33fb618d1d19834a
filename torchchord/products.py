"""What can be made of a batch. Each computes no more than its product holds."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import nn

from torchchord.chords.labels import ROOTS
from torchchord.engine.songs import Batch
from torchchord.features.notes import NOTES
from torchchord.features.pooling import mean_over, pool
from torchchord.features.spectra import CQT, Notes
from torchchord.frames import Boundaries, Frames
from torchchord.io.labels.writers import FORMATS
from torchchord.io.stored.features import features_bytes
from torchchord.music.spelling import respelled
from torchchord.on_beats import on_tracked_beats, tracked_beats
from torchchord.pipeline import recognise, score, smooth
from torchchord.recognition import transcriptions
from torchchord.steps import Wanted
from torchchord.transcription import Transcription, edges_of

_RUNNERS_UP = 4


def _on_beats(batch: Batch, wanted: Wanted) -> tuple[list[Transcription], Frames]:
    return on_tracked_beats(batch.model, batch.features(fixed_hop=True), wanted, batch.durations)


def transcribe(batch: Batch, *, confidence: bool = True, key: bool = True) -> list[Transcription]:
    model, settings = batch.model, batch.settings
    key = key or settings.spelling == "key"
    wanted = Wanted(confidence=confidence, bass=model.inversions, profile=key)
    if settings.track:
        songs, _ = _on_beats(batch, wanted)
    else:
        out = recognise(model, batch.features(), batch.segments, wanted)
        songs = transcriptions(out, model.labels, batch.durations)
    return [respelled(song, settings.spelling, settings.transpose) for song in songs]


def with_runners_up(batch: Batch) -> list[tuple[Transcription, list[list[str]]]]:
    """Each song on its tracked beats, and the next best labels of each segment."""
    labels, results = batch.model.labels, []
    wanted = Wanted(confidence=True, bass=batch.model.inversions, profile=True)
    songs, chords = _on_beats(batch, wanted)
    chords = chords.to("cpu")
    for song, values, edges in zip(songs, chords.values, chords.edges, strict=False):
        bounds = torch.tensor(edges_of(song)[None], dtype=edges.dtype)
        means = mean_over(values[None], edges[None], bounds)[0]
        best = means.topk(min(_RUNNERS_UP + 1, len(labels))).indices.tolist()
        others = [
            [labels[index] for index in row if labels[index] != label][:_RUNNERS_UP]
            for row, label in zip(best, song.labels, strict=True)
        ]
        results.append((song, others))
    return results


def _segmented(batch: Batch) -> tuple[Frames, Boundaries | None]:
    """The features, and the user's segments or the tracked beats."""
    frames, track = batch.features(fixed_hop=batch.settings.track), batch.settings.track
    return frames, tracked_beats(batch.model, frames, Wanted()).beats if track else batch.segments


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
