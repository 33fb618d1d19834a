"""From parts of many inputs, in any interleaving, to analysed songs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Generic, TypeVar

from torchchord.core.errors import InputWarning
from torchchord.io.sources import Source
from torchchord.runtime.devices import on_device
from torchchord.runtime.engine import Engine, Work
from torchchord.runtime.packing import PackedBatch
from torchchord.runtime.reading import Ending, Part
from torchchord.runtime.settings import Settings
from torchchord.runtime.songs import Song
from torchchord.runtime.workload import numba_pays

K = TypeVar("K", bound=Hashable)
R = TypeVar("R")


class Intake(Generic[K]):
    """Inputs are known by a key. A chunk is copied at once, so its memory may be used again."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._packing = engine, dict[int, PackedBatch]()
        self._arriving: dict[K, Song] = {}
        #: The songs that have arrived whole, and their frames in all.
        self.complete: dict[Song, K] = {}
        self.frames = 0

    def add(self, key: K, part: Part) -> None:
        if isinstance(part, Ending):
            song = Song(size=len(part.chroma.values)) if part.chroma else self._arriving.pop(key)
            song.ending, self.complete[song] = part, key
            self.frames += song.size
            return
        rate, engine = part.sample_rate, self._engine
        if part.start == 0:  # also when another worker starts again on a dead one's input
            self._arriving[key] = Song(rate)
        if rate in self._packing and not self._packing[rate].has_room(part):
            engine.analyse(self._packing.pop(rate))
        if rate not in self._packing:
            framing = engine.reader.framing_rule(rate)
            self._packing[rate] = PackedBatch(framing, engine.budget.packed_samples, engine.device)
        self._packing[rate].add(self._arriving[key], part)
        self._arriving[key].size += part.frames

    def drop(self, key: K) -> None:
        """Forget an input that will not be completed."""
        self._arriving.pop(key, None)

    def take(self) -> dict[Song, K]:
        """The complete songs, analysed."""
        while self._packing:
            self._engine.analyse(self._packing.popitem()[1])
        songs, self.complete, self.frames = self.complete, {}, 0
        return songs


def analysed(engine: Engine, parts: Iterable[Part]) -> Song:
    """One input, in this thread. What was lost of it is an ``InputWarning``."""
    intake = Intake[None](engine)
    for part in parts:
        intake.add(None, part)
    [song] = intake.take()
    if song.error is not None:
        raise song.error
    for remark in song.ending.warnings:
        warnings.warn(remark, InputWarning, stacklevel=3)
    return song


def finished(engine: Engine, work: Work[R], song: Song) -> R:
    """One song's result. Its error is raised."""
    [result] = engine.run_batch(work, [song])
    if isinstance(result, Exception):
        raise result
    return result


def run_one(
    settings: Settings,
    source: Source,
    work: Work[R],
    cuts: Callable[[Ending], Ending] = lambda ending: ending,
) -> R:
    """One recording's result, in this thread. ``cuts`` may add the user's beats."""
    numba = numba_pays([str(source)], settings.track)

    def run(device: str) -> R:
        engine = Engine(replace(settings, device=device, numba=numba))
        song = analysed(engine, engine.reader.read(source))
        song.ending = cuts(song.ending)
        return finished(engine, work, song)

    return on_device(settings.device, run)
