"""Chunks of many songs, laid end to end for one analysis.

The analysis is local, so it cannot tell this from one long song. Unlike a row per song, that needs
next to no padding, and gives one shape whatever the songs' lengths.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchchord.dsp.downsampling import Chunk, chunk_frames
from torchchord.dsp.framing import Framing
from torchchord.features.front_end import FrontEnd, Lowered
from torchchord.features.onsets import OnsetBands
from torchchord.runtime.devices import host_buffer, upload
from torchchord.runtime.sizes import Place, round_down, round_up
from torchchord.runtime.songs import Song, Spectrum


class PackedChunk(NamedTuple):
    """Where one of a song's chunks lies in a packed batch, in frames."""

    song: Song
    start: int
    stop: int


class PackedBatch:
    def __init__(self, framing: Framing, samples: int, device: torch.device) -> None:
        self.framing, self.entries = framing, list[PackedChunk]()
        self._frames = round_down(max(samples // framing.step, round_up(chunk_frames(framing))))
        self._buffer = host_buffer(framing.span(self._frames), device)
        self._array, self._next = self._buffer.numpy(), 0

    def has_room(self, chunk: Chunk) -> bool:
        return self._next + chunk.frames <= self._frames

    def add(self, song: Song, chunk: Chunk) -> None:
        first = self._next * self.framing.step
        self._array[first : first + len(chunk.samples)] = chunk.samples
        self.entries.append(PackedChunk(song, self._next, self._next + chunk.frames))
        self._next += chunk.frames + self.framing.overlap

    def spectra(
        self, entries: Sequence[PackedChunk], front_end: FrontEnd, place: Place, onsets: bool
    ) -> list[Spectrum]:
        """For each of some neighbouring entries, with ``onsets`` if they are asked for."""
        framing = self.framing
        frames = min(place.frames(entries[-1].stop - entries[0].start), self._frames)
        first = min(entries[0].start, self._frames - frames)
        stop = framing.span(first + frames)
        self._array[self._next * framing.step : stop] = 0
        samples = upload(self._buffer[None, first * framing.step : stop], place.device)
        lengths = torch.full((1,), frames * framing.stride, device=place.device)
        found = front_end.analyse(Lowered(samples, lengths, framing.sample_rate))
        bands = OnsetBands(framing)(samples) if onsets and found.onsets is None else found.onsets

        def part(entry: PackedChunk) -> Spectrum:
            # A view would keep the other songs' frames for as long as the longest song takes.
            own = 0, slice(entry.start - first, entry.stop - first)
            return Spectrum(
                found.values[own].clone(), bands if bands is None else bands[own].clone()
            )

        return [*map(part, entries)]
