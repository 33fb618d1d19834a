"""What can be made of a batch. Each computes no more than its product holds."""

from __future__ import annotations

from torchchord.chords.labels import ROOTS
from torchchord.engine.songs import Batch
from torchchord.features.pooling import pool
from torchchord.frames import Frames
from torchchord.io.stored.features import features_bytes
from torchchord.pipeline import recognise, score, smooth, transcriptions
from torchchord.steps import Wanted
from torchchord.transcription import Transcription


def transcribe(batch: Batch, *, confidence: bool = True) -> list[Transcription]:
    model = batch.model
    wanted = Wanted(confidence=confidence, bass=model.inversions)
    out = recognise(model, batch.features(), batch.segments, wanted)
    return transcriptions(out, model.labels, [song.ending.seconds for song in batch.songs])


def chroma_files(batch: Batch) -> list[bytes]:
    frames = batch.features()
    frames = frames if batch.segments is None else pool(frames, batch.segments)
    columns = [*ROOTS, *(f"bass {root}" for root in ROOTS)]
    return _files(batch, frames, columns[: frames.values.shape[2]])


def score_files(batch: Batch) -> list[bytes]:
    wanted = Wanted(path=False, scores=True)
    scored, _ = score(batch.model, batch.features(), batch.segments, wanted)
    scores = smooth(batch.model.temporal, scored, wanted).scores
    assert scores is not None
    return _files(batch, scored.with_values(scores), batch.model.labels)


def _files(batch: Batch, frames: Frames, columns: list[str]) -> list[bytes]:
    frames = frames.to("cpu")
    return [features_bytes(frames, row, columns) for row in range(len(batch.songs))]
