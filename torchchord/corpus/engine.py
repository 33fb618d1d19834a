"""One method on one device: reduces each input in blocks, and finishes them in batches."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchchord.chords.labels import ROOTS
from torchchord.corpus.devices import frame_budget, keep_freed_memory, resolve_device, upload
from torchchord.corpus.plan import Job
from torchchord.corpus.settings import Settings
from torchchord.features.front_end import FrontEnd
from torchchord.features.pooling import Boundaries, pool
from torchchord.frames import Frames
from torchchord.io.audio.files import AudioStream, open_audio
from torchchord.io.labels.boundaries import read_boundaries
from torchchord.io.stored.chroma import read_chroma
from torchchord.pipeline import Recognizer
from torchchord.transcription import Transcription


class StoppedError(Exception):
    """The run was ended while this input was being read."""


@dataclass(frozen=True)
class Reduced:
    """An input, small enough to wait for its batch: a spectrum, or imported chroma."""

    frames: Frames
    seconds: float
    #: None for imported chroma.
    rate: int | None
    boundaries: np.ndarray | None = None
    warning: str | None = None

    @property
    def size(self) -> int:
        return self.frames.values.shape[1]

    @property
    def kind(self) -> tuple[int, float]:
        """Inputs of one kind can share a batch."""
        return self.rate or 0, round(self.frames.hop, 5)


class Engine:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.device = settings, resolve_device(settings.device)
        self.stop = threading.Event()
        self._building = threading.Lock()
        self._models = functools.lru_cache(maxsize=8)(self._build)
        model = self.model(None)
        assert model.recipe is not None
        self.method, self.labels = model.recipe[0], model.labels
        self.budget = frame_budget(self.device, len(self.labels))
        keep_freed_memory()

    def _build(self, rate: int) -> Recognizer:
        with torch.inference_mode(False):
            return self.settings.recognizer(rate).to(self.device).eval().requires_grad_(False)

    def model(self, rate: int | None) -> Recognizer:
        with self._building:
            return self._models(rate or 44100)

    def _front_end(self, rate: int) -> FrontEnd:
        front_end = self.model(rate).features
        assert isinstance(front_end, FrontEnd)
        return front_end

    def _until_stopped(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for block in blocks:
            if self.stop.is_set():
                raise StoppedError
            yield block

    @torch.inference_mode()
    def reduce(self, stream: AudioStream) -> Reduced:
        front_end = self._front_end(stream.rate)
        values, count = front_end._reduce(upload(self._until_stopped(stream), self.device))
        spectrum = front_end._timed(values, torch.full((1,), count, device=self.device))
        return Reduced(spectrum, stream.seconds, stream.rate)

    def read(self, job: Job) -> Reduced:
        boundaries = None if job.boundaries is None else read_boundaries(job.boundaries)
        if self.settings.source == "nnls":
            chroma = read_chroma(job.source)
            return Reduced(chroma, round(float(chroma.durations), 4), None, boundaries)
        with open_audio(job.source) as stream:
            reduced = self.reduce(stream)
        return replace(reduced, boundaries=boundaries, warning=stream.warning)

    def finished_features(self, batch: Sequence[Reduced]) -> tuple[Frames, Boundaries | None]:
        frames, rate = Frames.batch([song.frames for song in batch]), batch[0].rate
        times = [song.boundaries for song in batch if song.boundaries is not None]
        segments = Boundaries.from_times(times, unit=self.settings.unit) if times else None
        if rate is None:
            return frames.to(self.device), segments
        front_end = self._front_end(rate)
        return (front_end._finish_unpooled if times else front_end._finish)(frames), segments

    @torch.inference_mode()
    def transcribe(self, batch: Sequence[Reduced]) -> list[Transcription]:
        model = self.model(batch[0].rate)
        frames, segments = self.finished_features(batch)
        out = model.decode(frames, segments=segments, scores=self.settings.product != "lab")
        return model._transcriptions(out, [song.seconds for song in batch])

    @torch.inference_mode()
    def features(self, batch: Sequence[Reduced]) -> tuple[list[Frames], list[str]]:
        """Each song's chroma or scores on the CPU, and the names of the columns."""
        frames, segments = self.finished_features(batch)
        if self.settings.product == "scores":
            model = self.model(batch[0].rate)
            scored, _ = model._score(frames, segments)
            out = model._smooth(scored, None, scores=True)
            assert out.scores is not None
            frames, columns = scored.with_values(out.scores), self.labels
        else:
            frames = frames if segments is None else pool(frames, segments)
            columns = [*ROOTS, *(f"bass {root}" for root in ROOTS)][: frames.values.shape[2]]
        frames = frames.to("cpu")
        rows = zip(
            frames.values.split(1), frames.lengths.split(1), frames.edges.split(1), strict=True
        )
        return [Frames(*row, frames.hop, frames.unit) for row in rows], columns
