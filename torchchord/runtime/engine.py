"""All work on the device, and the retries when it runs out of memory."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch

from torchchord.core.constants import real_tensors
from torchchord.core.errors import UsageError
from torchchord.features.nnls import BeatChroma
from torchchord.features.onsets import ONSETS_TOP_HZ
from torchchord.features.spectra import CQT, Notes
from torchchord.kernels.choice import using_numba
from torchchord.model.building import ModelSettings
from torchchord.model.recognizer import Recognizer, add_beats
from torchchord.runtime import products
from torchchord.runtime.allocator import free_a_large_block
from torchchord.runtime.batches import (
    PackedBatch,
    PackedChunk,
    PaddedBatch,
    Song,
    Spectrum,
    front_end_of,
)
from torchchord.runtime.devices import (
    Budget,
    Place,
    cpu_takes_over,
    is_out_of_memory,
    release_cached_memory,
    resolve_device,
    using,
)
from torchchord.runtime.reading import Reader
from torchchord.runtime.settings import Settings
from torchchord.runtime.threads import torch_threads

T = TypeVar("T")
R = TypeVar("R")

_CPU = torch.device("cpu")


class Engine:
    """One model on one device. With ``few_shapes``, a CPU rounds sizes up as a GPU does."""

    def __init__(self, settings: Settings, *, few_shapes: bool = False) -> None:
        self.settings, self.device = settings, resolve_device(settings.device)
        self.place = Place(self.device, few_shapes or self.device != _CPU)
        #: How many threads torch may use. Beside other busy processes, more would mostly spin.
        self.threads = 1
        self._model = functools.lru_cache(maxsize=16)(self._build_model)
        with real_tensors():
            model = settings.model.check()
        self.method = model.recipe[0] if model.recipe else type(model.scorer).__name__
        self._labels = len(model.labels)
        front_end, request = front_end_of(model), settings.request
        if request.kind == "embed" and not hasattr(model.scorer, "embed"):
            raise UsageError("--kind embed needs the default method's network")
        #: The beat tracker reads chroma. If the front end gives a CQT or notes, this second engine
        #: runs the default method to find the beats.
        self.for_beats: Engine | None = None
        if request.needs_beat_tracker and isinstance(front_end, CQT | Notes):
            default = ModelSettings(tuning=settings.model.tuning)
            if request.product != "chart_evidence":
                request = replace(request, product="beats", kind=None)
            second = replace(settings, model=default, request=request)
            self.for_beats = Engine(second, few_shapes=few_shapes)
        self._tracks = request.needs_beat_tracker and not self.for_beats
        self.reader: Reader = Reader(
            front_end.framing_rule,
            settings.source,
            request.unit,
            settings.numba,
            top=ONSETS_TOP_HZ if self._tracks or isinstance(front_end, BeatChroma) else 0.0,
            for_beats=self.for_beats.reader if self.for_beats else None,
            sample_rate=None if settings.model.module is None else front_end.sample_rate,
        )
        free_a_large_block()

    @functools.cached_property
    def budget(self) -> Budget:
        with using(self.device):
            return Budget.of(self.device, self._labels)

    def _build_model(self, rate: int | None, device: torch.device) -> Recognizer:
        """Build the model for a sample rate. ``rate`` is None for imported chroma."""
        with torch.inference_mode(False), real_tensors():
            if device != _CPU:
                return copy.deepcopy(self._model(rate, _CPU)).to(device)
            model = self.settings.model.check() if rate is None else self.settings.model.build(rate)
            model = add_beats(model) if self._tracks else model
            return model.float().eval().requires_grad_(False)

    def analyse(self, packed: PackedBatch) -> None:
        """Give each song in a packed batch the spectrum of its chunks."""

        def spectra(entries: Sequence[PackedChunk], place: Place) -> list[Spectrum]:
            rate = packed.framing.sample_rate
            front_end = front_end_of(self._model(rate, place.device))
            return packed.spectra(entries, front_end, place)

        def shrink(entries: Sequence[PackedChunk]) -> None:
            samples = (entries[-1].stop - entries[0].start) * packed.framing.step
            self.budget.packed_samples = min(self.budget.packed_samples, samples // 2)

        results = self._in_halves(spectra, packed.entries, shrink)
        for entry, result in zip(packed.entries, results, strict=True):
            if isinstance(result, Exception):
                entry.song.error = result
            else:
                entry.song.spectrum.append(result)

    def results(self, songs: Sequence[Song]) -> list[products.Result | Exception]:
        """Run the model on analysed songs of one kind. A song that fails gets its error."""
        request = self.settings.request
        make_product = getattr(products, request.product)

        def run(songs: Sequence[Song], place: Place) -> Sequence[products.Result]:
            model = self._model(songs[0].rate, place.device)
            return make_product(model, PaddedBatch(songs, place), request)

        def shrink(songs: Sequence[Song]) -> None:
            frames = len(songs) * self.place.frames(songs[0].size)
            self.budget.batch_frames = min(self.budget.batch_frames, frames // 2)

        return self._in_halves(run, songs, shrink)

    def _in_halves(
        self,
        work: Callable[[Sequence[T], Place], Sequence[R]],
        items: Sequence[T],
        shrink: Callable[[Sequence[T]], None],
    ) -> list[R | Exception]:
        """Retry a failed batch in halves. A single item that runs out of memory goes to the CPU.

        ``shrink`` is told of items that ran out of memory, so that later batches are smaller.
        """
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
            # The traceback would keep alive the tensors whose memory is needed.
            return error.with_traceback(None) if is_out_of_memory(error) else error
