"""The one path from a recording to its result: read it, analyse it, and run the model.

``process_recording`` does this for one recording. A corpus run makes the same calls to an
``Intake``, with parts that its workers have read.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Generic, TypeVar

from torchchord.core.errors import warn_of_recording
from torchchord.io.audio.files import WHOLE, Span
from torchchord.io.labels.boundaries import Cuts
from torchchord.io.paths import StrPath
from torchchord.io.sources import Source
from torchchord.runtime.batches import PackedBatch, Song, grouped_by_length
from torchchord.runtime.devices import or_else_the_cpu, resolve_device
from torchchord.runtime.engine import Engine
from torchchord.runtime.products import Result
from torchchord.runtime.reading import Ending, Part
from torchchord.runtime.settings import Settings

K = TypeVar("K", bound=Hashable)

_shared_engine = functools.lru_cache(maxsize=4)(Engine)


def process_recording(
    settings: Settings, source: Source, boundaries: StrPath | Cuts | None = None, span: Span = WHOLE
) -> Result:
    """One recording's result. If a GPU that ``auto`` chose fails, the CPU starts again.

    ``boundaries`` are the user's beats or segments, or a file of them. The result's times count
    from the start of the ``span``.
    """
    device = resolve_device(settings.device)
    with or_else_the_cpu(settings.device, device):
        return _process(replace(settings, device=str(device)), source, boundaries, span)
    return _process(replace(settings, device="cpu"), source, boundaries, span)


def _process(
    settings: Settings, source: Source, boundaries: StrPath | Cuts | None, span: Span
) -> Result:
    # The user's weights may have changed since the last call, so their engine is not kept.
    is_shared = settings.model.weights is None and settings.model.module is None
    engine = _shared_engine(settings) if is_shared else Engine(settings)
    result = _run_alone(engine, engine.reader.read(source, boundaries, span))
    if isinstance(result, Exception):
        raise result
    warn_of_recording(result.ending.warnings, result.ending.incomplete, stacklevel=4)
    return result


def _run_alone(engine: Engine, parts: Iterable[Part]) -> Result | Exception:
    intake = Intake[None](engine)
    for part in parts:
        intake.add(None, part)
    [(_, result)] = intake.finish()
    return result


def _add_beats(song: Song, result: Result | Exception) -> None:
    if isinstance(result, Exception):
        song.error = result
    elif result.chart_evidence:
        song.changes = result.chart_evidence.changes
    else:
        song.beats = result.song


class Intake(Generic[K]):
    """Takes the parts of any number of recordings, in any interleaving, and gives their results.

    The caller names each recording by a key. A chunk is copied at once, so the caller may reuse
    its memory.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._packing: dict[int, PackedBatch] = {}
        self._arriving: dict[K, Song] = {}
        #: The songs that have arrived whole, and the sum of their frames.
        self.complete: dict[Song, K] = {}
        self.frames = 0

    def add(self, key: K, part: Part) -> None:
        """Take a part. Chunks are analysed as soon as they fill a packed batch."""
        if isinstance(part, Ending):
            song = Song(size=len(part.chroma.values)) if part.chroma else self._arriving.pop(key)
            song.ending = part._replace(for_beats=())
            if self._engine.for_beats:
                _add_beats(song, _run_alone(self._engine.for_beats, part.for_beats))
            self.complete[song] = key
            self.frames += song.size
            return
        rate, engine = part.sample_rate, self._engine
        if part.start == 0:  # also when another worker starts again on a dead worker's input
            self._arriving[key] = Song(rate)
        if rate in self._packing and not self._packing[rate].has_room(part):
            engine.analyse(self._packing.pop(rate))
        if rate not in self._packing:
            framing = engine.reader.framing_rule(rate)
            self._packing[rate] = PackedBatch(framing, engine.budget.packed_samples, engine.device)
        self._packing[rate].add(self._arriving[key], part)
        self._arriving[key].size += part.frames

    def drop(self, key: K) -> None:
        """Forget a recording that will not be completed."""
        self._arriving.pop(key, None)

    def finish(self) -> Iterator[tuple[K, Result | Exception]]:
        """Run the model on the complete songs. Each gets its result, or the error that it met."""
        engine = self._engine
        while self._packing:
            engine.analyse(self._packing.popitem()[1])
        keys, self.complete, self.frames = self.complete, {}, 0
        yield from ((key, song.error) for song, key in keys.items() if song.error)
        analysed = [song for song in keys if not song.error]
        for songs in grouped_by_length(analysed, engine.place, engine.budget.batch_frames):
            for song, result in zip(songs, engine.results(songs), strict=True):
                song.spectrum.clear()
                yield keys[song], result
