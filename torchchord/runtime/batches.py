"""The two kinds of batch that go to a device: packed chunks, and padded songs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.transcription import Transcription
from torchchord.core.frames import Boundaries, Frames, Unit
from torchchord.core.tensors import moved
from torchchord.dsp.downsampling import Chunk, chunk_frames
from torchchord.dsp.framing import Framing
from torchchord.features.front_end import FrontEnd, Lowered, timed
from torchchord.model.recognizer import Recognizer
from torchchord.runtime.devices import Place, round_down, round_up, sample_buffer, upload, using
from torchchord.runtime.reading import Ending


class Spectrum(NamedTuple):
    """One chunk's (time, bins) spectrum, and its ``onsets`` as in ``Frames`` if they are needed."""

    values: Tensor
    onsets: Tensor | None


@dataclass(eq=False)
class Song:
    """A recording that waits for its batch. It holds only its spectrum, or imported chroma."""

    #: The sample rate; None for imported chroma.
    rate: int | None = None
    #: Its length in frames.
    size: int = 0
    #: An entry for each chunk that has been analysed.
    spectrum: list[Spectrum] = field(default_factory=list)
    ending: Ending = field(default_factory=lambda: Ending(0.0))
    #: Why a chunk could not be analysed.
    error: Exception | None = None
    #: What ``Engine.for_beats`` found: the song with its beats, or ``ChartEvidence.changes``.
    beats: Transcription | None = None
    changes: Frames | None = None

    @property
    def kind(self) -> tuple[int, float]:
        """Songs of one kind can share a batch."""
        chroma = self.ending.chroma
        return self.rate or 0, 0.0 if chroma is None else round(chroma.hop, 5)


class PackedChunk(NamedTuple):
    """Where one of a song's chunks lies in a packed batch, in frames."""

    song: Song
    start: int
    stop: int


class PackedBatch:
    """Chunks of many songs, laid end to end for one analysis.

    Each frame of a spectrum depends on nearby samples only, so the batch can be analysed as one
    long song. That needs almost no padding, and has one shape whatever the songs' lengths.
    """

    def __init__(self, framing: Framing, samples: int, device: torch.device) -> None:
        self.framing, self.entries = framing, list[PackedChunk]()
        self._frames = round_down(max(samples // framing.step, round_up(chunk_frames(framing))))
        self._buffer, self._next = sample_buffer(framing.span(self._frames), device), 0

    def has_room(self, chunk: Chunk) -> bool:
        return self._next + chunk.frames <= self._frames

    def add(self, song: Song, chunk: Chunk) -> None:
        first = self._next * self.framing.step
        upload(chunk.samples, self._buffer[first : first + len(chunk.samples)])
        self.entries.append(PackedChunk(song, self._next, self._next + chunk.frames))
        self._next += chunk.frames + self.framing.overlap

    def spectra(
        self, entries: Sequence[PackedChunk], front_end: FrontEnd, place: Place
    ) -> list[Spectrum]:
        """The spectrum of each entry. The ``entries`` must be neighbours in the batch."""
        framing = self.framing
        frames = min(place.frames(entries[-1].stop - entries[0].start), self._frames)
        first = min(entries[0].start, self._frames - frames)
        stop = framing.span(first + frames)
        with using(self._buffer.device):  # It differs from ``place`` after running out of memory.
            self._buffer[self._next * framing.step : stop].zero_()
            samples = self._buffer[None, first * framing.step : stop].to(place.device)
        lengths = torch.full((1,), frames * framing.stride, device=place.device)
        found = front_end.analyse(Lowered(samples, lengths, framing.sample_rate))
        bands = found.onsets

        def part(entry: PackedChunk) -> Spectrum:
            # Copied, since a view would keep every song's frames alive until the last song ends.
            own = 0, slice(entry.start - first, entry.stop - first)
            return Spectrum(
                found.values[own].clone(), bands if bands is None else bands[own].clone()
            )

        return [*map(part, entries)]


def grouped_by_length(songs: Sequence[Song], place: Place, budget: int) -> Iterator[list[Song]]:
    """The songs of each padded batch, longest first.

    A CPU pays for padding, so its batches hold similar lengths. A GPU gains from larger batches.
    """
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


class PaddedBatch:
    """Analysed songs of one kind, a row each. Rows past the last song are empty."""

    def __init__(self, songs: Sequence[Song], place: Place) -> None:
        self.songs, self._place = songs, place
        self._shape = place.songs(len(songs)), place.frames(max(song.size for song in songs))
        self.endings = [song.ending for song in songs]
        self.durations = [ending.seconds for ending in self.endings]
        self.beats = [song.beats for song in songs if song.beats is not None]

    def features(self, model: Recognizer, *, fixed_hop: bool) -> Frames:
        """The output of the model's front end, or the imported chroma."""
        if self.songs[0].rate is None:
            return self._chroma()
        front_end = front_end_of(model)
        return front_end.finish(self._spectrum(front_end.framing), fixed_hop=fixed_hop)

    def boundaries(self, unit: Unit) -> Boundaries | None:
        """The user's beats or segments, if the songs came with any."""
        times = [ending.cuts.times for ending in self.endings if ending.cuts is not None]
        if not times:
            return None
        empty = [np.zeros(0)] * (self._shape[0] - len(times))
        cuts = Boundaries.from_times(times + empty, unit=unit)
        spare = self._place.frames(cuts.times.shape[1]) - cuts.times.shape[1]
        return replace(cuts, times=torch.nn.functional.pad(cuts.times, (0, spare)))

    def _per_row(self, numbers: list[int]) -> Tensor:
        return torch.tensor(numbers + [0] * (self._shape[0] - len(numbers)))

    def _spectrum(self, framing: Framing) -> Frames:
        samples = self._per_row([ending.samples for ending in self.endings])
        frames = timed(self._padded("values"), moved(samples, self._place.device), framing)
        has_onsets = self.songs[0].spectrum[0].onsets is not None
        return replace(frames, onsets=self._padded("onsets")) if has_onsets else frames

    def _padded(self, name: str) -> Tensor:
        """The chunks' ``values`` or ``onsets``, joined in one operation and padded with zeros."""
        (rows, time), device = self._shape, self._place.device
        shape = getattr(self.songs[0].spectrum[0], name).shape[1:]
        zeros, pieces = torch.zeros(time, *shape, dtype=torch.float32, device=device), []
        for song in self.songs:
            pieces += [getattr(chunk, name).to(device) for chunk in song.spectrum]
            pieces.append(zeros[song.size :])
        return torch.cat(pieces + [zeros] * (rows - len(self.songs))).view(rows, time, *shape)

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
