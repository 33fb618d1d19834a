"""Songs on their way through the engine, and padded batches of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.core.frames import Boundaries, Frames, Unit
from torchchord.core.tensors import moved
from torchchord.features.front_end import FrontEnd, timed
from torchchord.model.recognizer import Recognizer
from torchchord.runtime.reading import Ending
from torchchord.runtime.settings import Settings
from torchchord.runtime.sizes import Place


class Spectrum(NamedTuple):
    """Of one chunk: (time, bins), and the ``onsets`` of ``Frames`` if they are needed."""

    values: Tensor
    onsets: Tensor | None


@dataclass(eq=False)
class Song:
    """An input, small enough to wait for its batch: a spectrum, or imported chroma."""

    #: None for imported chroma.
    rate: int | None = None
    #: In frames.
    size: int = 0
    #: Of each chunk that has been analysed.
    spectrum: list[Spectrum] = field(default_factory=list)
    ending: Ending = field(default_factory=lambda: Ending(0.0))
    #: Why a chunk could not be analysed.
    error: Exception | None = None

    @property
    def kind(self) -> tuple[int, float]:
        """Songs of one kind can share a batch."""
        chroma = self.ending.chroma
        return self.rate or 0, 0.0 if chroma is None else round(chroma.hop, 5)


def batches(songs: Sequence[Song], place: Place, budget: int) -> Iterator[list[Song]]:
    """Longest first. A CPU pays for padding, where a GPU would rather have one large batch."""
    shortest = 0.5 if place.few_shapes else 0.9
    batch: list[Song] = []
    for song in sorted(songs, key=lambda song: (song.kind, -song.size)):
        if batch and (
            song.kind != batch[0].kind
            or song.size + 64 < shortest * batch[0].size
            or place.songs(len(batch) + 1) * place.frames(batch[0].size) > budget
        ):
            yield batch
            batch = []
        batch.append(song)
    if batch:
        yield batch


def front_end_of(model: Recognizer) -> FrontEnd:
    assert isinstance(model.features, FrontEnd)
    return model.features


class Batch:
    """Songs of one kind on a device. Rows past the last song are empty."""

    def __init__(
        self, model: Recognizer, songs: Sequence[Song], place: Place, settings: Settings
    ) -> None:
        self.model, self.songs, self.settings, self._place = model, songs, settings, place
        self._shape = place.songs(len(songs)), place.frames(max(song.size for song in songs))
        self.segments = self._segments(settings.unit)

    @property
    def durations(self) -> list[float]:
        return [song.ending.seconds for song in self.songs]

    def features(self, *, fixed_hop: bool = False) -> Frames:
        """The front end's output. With the user's segments it is always at a fixed hop."""
        if self.songs[0].rate is None:
            return self._chroma()
        fixed_hop = fixed_hop or self.segments is not None
        return front_end_of(self.model).finish(self._spectrum(), fixed_hop=fixed_hop)

    def _per_row(self, numbers: list[int]) -> Tensor:
        return torch.tensor(numbers + [0] * (self._shape[0] - len(numbers)))

    def _spectrum(self) -> Frames:
        samples = moved(
            self._per_row([song.ending.samples for song in self.songs]), self._place.device
        )
        frames = timed(self._padded("values"), samples, front_end_of(self.model).framing)
        has_onsets = self.songs[0].spectrum[0].onsets is not None
        return replace(frames, onsets=self._padded("onsets")) if has_onsets else frames

    def _padded(self, name: str) -> Tensor:
        songs = [[getattr(chunk, name) for chunk in song.spectrum] for song in self.songs]
        shape = *self._shape, *songs[0][0].shape[1:]
        padded = torch.zeros(shape, dtype=torch.float32, device=self._place.device)
        for row, chunks in enumerate(songs):
            start = 0
            for chunk in chunks:
                padded[row, start : (start := start + len(chunk))] = chunk
        return padded

    def _chroma(self) -> Frames:
        rows, time = self._shape
        tables = [song.ending.chroma for song in self.songs if song.ending.chroma]
        values = np.zeros((rows, time, 24), np.float32)
        edges = np.zeros((rows, time + 1), np.float32)
        for row, table in enumerate(tables):
            values[row, : len(table.values)] = table.values
            edges[row] = np.pad(table.edges, (0, time - len(table.values)), "edge")
        lengths = self._per_row([song.size for song in self.songs])
        frames = Frames(torch.from_numpy(values), lengths, torch.from_numpy(edges), tables[0].hop)
        return frames.to(self._place.device)

    def _segments(self, unit: Unit) -> Boundaries | None:
        times = [
            song.ending.boundaries for song in self.songs if song.ending.boundaries is not None
        ]
        if not times:
            return None
        empty = [np.zeros(0)] * (self._shape[0] - len(times))
        cuts = Boundaries.from_times(times + empty, unit=unit)
        spare = self._place.frames(cuts.times.shape[1]) - cuts.times.shape[1]
        return replace(cuts, times=torch.nn.functional.pad(cuts.times, (0, spare)))
