"""All work on the device, and the retries when it runs out of memory."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from torchchord.features.beat_chroma import BeatChroma
from torchchord.features.onsets import ONSETS_TOP_HZ
from torchchord.kernels.choice import using_numba
from torchchord.model.recognizer import Recognizer
from torchchord.runtime.allocator import keep_freed_memory
from torchchord.runtime.devices import (
    cpu_takes_over,
    is_out_of_memory,
    release_cached_memory,
    resolve_device,
    torch_threads,
    using,
)
from torchchord.runtime.packing import PackedBatch, PackedChunk
from torchchord.runtime.reading import Reader
from torchchord.runtime.settings import Settings, at_some_rate
from torchchord.runtime.sizes import Budget, Place
from torchchord.runtime.songs import Batch, Song, Spectrum, front_end_of

T = TypeVar("T")
R = TypeVar("R")

#: From a batch to a result on the host for each of its songs.
Work = Callable[[Batch], Sequence[R]]

_CPU = torch.device("cpu")


class Engine:
    """One method on one device. ``few_shapes`` makes a CPU batch as a GPU does."""

    def __init__(self, settings: Settings, *, few_shapes: bool = False) -> None:
        self.settings, self.device = settings, resolve_device(settings.device)
        self.place = Place(self.device, few_shapes or self.device != _CPU)
        #: torch's. Beside any other busy process, more than one would mostly spin.
        self.threads = 1
        self._model = functools.lru_cache(maxsize=16)(self._build)
        model = at_some_rate(lambda rate: self._model(rate, _CPU))
        assert model.recipe is not None
        self.method, self._labels = model.recipe[0], len(model.labels)
        front_end = front_end_of(model)
        top = ONSETS_TOP_HZ if settings.needs_onsets or isinstance(front_end, BeatChroma) else 0.0
        self.reader = Reader(
            front_end.framing_rule, settings.source, settings.unit, settings.numba, top
        )
        keep_freed_memory()

    @functools.cached_property
    def budget(self) -> Budget:
        with using(self.device):
            return Budget.of(self.device, self._labels)

    def _build(self, rate: int, device: torch.device) -> Recognizer:
        with torch.inference_mode(False):
            if device == _CPU:
                return self.settings.recognizer(rate).eval().requires_grad_(False)
            return copy.deepcopy(self._model(rate, _CPU)).to(device)

    def analyse(self, packed: PackedBatch) -> None:
        """Give each song in a packed batch the spectrum of its chunks."""

        def spectra(entries: Sequence[PackedChunk], place: Place) -> list[Spectrum]:
            model = self._model(packed.framing.sample_rate, place.device)
            return packed.spectra(entries, front_end_of(model), place, self.settings.needs_onsets)

        def shrink(entries: Sequence[PackedChunk]) -> None:
            samples = (entries[-1].stop - entries[0].start) * packed.framing.step
            self.budget.packed_samples = min(self.budget.packed_samples, samples // 2)

        results = self._in_halves(spectra, packed.entries, shrink)
        for entry, result in zip(packed.entries, results, strict=True):
            if isinstance(result, Exception):
                entry.song.error = result
            else:
                entry.song.spectrum.append(result)

    def run_batch(self, work: Work[R], songs: Sequence[Song]) -> list[R | Exception]:
        """For each of some analysed songs of one kind, its result or why there is none."""

        def results(songs: Sequence[Song], place: Place) -> Sequence[R]:
            model = self._model(songs[0].rate or 44100, place.device)
            return work(Batch(model, songs, place, self.settings))

        def shrink(songs: Sequence[Song]) -> None:
            frames = len(songs) * self.place.frames(songs[0].size)
            self.budget.batch_frames = min(self.budget.batch_frames, frames // 2)

        return self._in_halves(results, songs, shrink)

    def _in_halves(
        self,
        work: Callable[[Sequence[T], Place], Sequence[R]],
        items: Sequence[T],
        shrink: Callable[[Sequence[T]], None],
    ) -> list[R | Exception]:
        """What fails is tried in halves. What does not fit even alone goes to the CPU."""
        result = self._attempt(work, items, self.place)
        if not isinstance(result, Exception):
            return [*result]
        if is_out_of_memory(result):
            release_cached_memory(self.device)
            if len(items) > 1:
                shrink(items)
            else:
                if self.device != _CPU:
                    cause = f"a song does not fit the memory of {self.device}, so the CPU takes it"
                    warnings.warn(cause, RuntimeWarning, stacklevel=1)
                result = self._attempt(work, items, Place(_CPU, few_shapes=False))
        elif cpu_takes_over(self.settings.device, self.device, result):
            raise result
        if len(items) == 1:
            return [result if isinstance(result, Exception) else result[0]]
        del result
        halves = items[: len(items) // 2], items[len(items) // 2 :]
        return [found for half in halves for found in self._in_halves(work, half, shrink)]

    def _attempt(
        self, work: Callable[[Sequence[T], Place], Sequence[R]], items: Sequence[T], place: Place
    ) -> Sequence[R] | Exception:
        try:
            with (
                using(place.device),
                torch_threads(self.threads),
                using_numba(self.settings.numba),
                torch.inference_mode(),
            ):
                return work(items, place)
        except Exception as error:
            # The traceback would hold on to the very tensors that must go.
            return error.with_traceback(None) if is_out_of_memory(error) else error
