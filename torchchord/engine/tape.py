"""Stretches of many songs, laid end to end for one analysis.

The analysis is local, so it cannot tell this from one long song. Unlike a row per song, that needs
next to no padding, and gives one shape whatever the songs' lengths.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchchord.engine.devices import host_buffer, upload
from torchchord.engine.sizes import Place, round_down, round_up
from torchchord.engine.songs import Song
from torchchord.features.front_end import FrontEnd, Lowered
from torchchord.features.onsets import OnsetBands
from torchchord.lowering.blocks import Stretch, stretch_frames
from torchchord.lowering.layout import Layout


class Entry(NamedTuple):
    """Where one of a song's stretches lies on the tape, in frames."""

    song: Song
    start: int
    stop: int


class Tape:
    def __init__(self, layout: Layout, samples: int, device: torch.device) -> None:
        self.layout, self.entries = layout, list[Entry]()
        self._frames = round_down(max(samples // layout.step, round_up(stretch_frames(layout))))
        self._buffer = host_buffer(layout.span(self._frames), device)
        self._array, self._next = self._buffer.numpy(), 0

    def has_room(self, stretch: Stretch) -> bool:
        return self._next + stretch.frames <= self._frames

    def add(self, song: Song, stretch: Stretch) -> None:
        first = self._next * self.layout.step
        self._array[first : first + len(stretch.samples)] = stretch.samples
        self.entries.append(Entry(song, self._next, self._next + stretch.frames))
        self._next += stretch.frames + self.layout.overlap

    def spectra(
        self, entries: Sequence[Entry], front_end: FrontEnd, place: Place, onsets: bool
    ) -> list[Tensor]:
        """(time, bins) for each of some neighbouring entries, with ``onsets`` after them."""
        layout = self.layout
        frames = min(place.frames(entries[-1].stop - entries[0].start), self._frames)
        first = min(entries[0].start, self._frames - frames)
        stop = layout.span(first + frames)
        self._array[self._next * layout.step : stop] = 0
        samples = upload(self._buffer[None, first * layout.step : stop], place.device)
        lengths = torch.full((1,), frames * layout.stride, device=place.device)
        values = front_end.analyse(Lowered(samples, lengths, layout.sample_rate)).values[0]
        if onsets:
            values = torch.cat([values, OnsetBands(layout)(samples, frames)[0]], 1)
        # A view would keep the other songs' frames for as long as the longest song takes.
        return [values[entry.start - first : entry.stop - first].clone() for entry in entries]
