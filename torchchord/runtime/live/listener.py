"""From blocks of samples to chord changes, a fixed delay behind."""

from __future__ import annotations

import math
import numbers
import os
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchchord.chords.respelling import respelled
from torchchord.chords.transcription import Transcription
from torchchord.core.constants import real_tensors
from torchchord.core.errors import UsageError
from torchchord.core.public import public
from torchchord.dsp.downmix import Downmix
from torchchord.dsp.downsampling import Chunk, Downsampler
from torchchord.dsp.framing import Framing
from torchchord.features.front_end import FrontEnd
from torchchord.kernels.choice import using_numba
from torchchord.model.building import Vocabulary, recognizer
from torchchord.model.keys import with_keys
from torchchord.model.methods import METHODS
from torchchord.model.recognizer import Recognizer
from torchchord.runtime.devices import resolve_device, using
from torchchord.runtime.live.inlet import Inlet
from torchchord.runtime.live.running import RunningScores, in_place_of
from torchchord.runtime.threads import torch_threads

#: No step looks further ahead (3 s), so a longer delay gains nothing.
_MOST_LAG = 32
#: How many chords the speller remembers, and how many seconds it assumes the newest to last.
_REMEMBERED, _NEWEST_SECONDS = 64, 2.0


@public
@dataclass(frozen=True)
class Change:
    """A chord's start. It lasts until the next change.

    Attributes:
        time: in seconds from the first sample.
        label: a Harte label.
        confidence: the label's mean probability over the frames that had been heard.
    """

    time: float
    label: str
    confidence: float


def check_live(model: Recognizer) -> None:
    assert model.recipe is not None
    if not METHODS[name := model.recipe[0]].live:
        able = ", ".join(method.name for method in METHODS.values() if method.live)
        raise UsageError(f"{name} cannot follow live audio; these methods can: {able}")


def _frames_of_slack(delay: object, framing: Framing) -> float:
    """The frames by which a delay exceeds the time that a frame's own window needs."""
    waits = [framing.needed(frame + 1) - frame * framing.stride for frame in range(64)]
    least = math.ceil(100 * max(waits) / framing.sample_rate) / 100
    if not (isinstance(delay, numbers.Real) and float(delay) >= least):
        raise UsageError(f"delay must be at least {least} seconds for this method, not {delay!r}")
    return min((float(delay) * framing.sample_rate - max(waits)) / framing.stride, _MOST_LAG)


class Listener:
    """Follows audio as it comes. The changes do not depend on how it is cut into blocks.

    Args:
        sample_rate: in Hz.
        delay: the most seconds of audio between a change's time and its report.
        method: the default, or one of the ``pcr`` methods.
        device: a GPU gains nothing on one frame at a time, so ``auto`` takes the CPU.

    The other arguments are those of :func:`torchchord.recognizer`.
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        delay: float = 0.5,
        method: str | None = None,
        vocabulary: Vocabulary | None = None,
        device: str | torch.device = "cpu",
        tuning: float | None = None,
        weights: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        with real_tensors():
            model = recognizer(
                method,
                sample_rate=sample_rate,
                vocabulary=vocabulary,
                tuning=tuning,
                weights=weights,
                **options,
            )
        check_live(model.float().eval().requires_grad_(False))
        if model.inversions:
            raise UsageError("a Listener gives no inversions")
        assert isinstance(model.features, FrontEnd)
        self._framing, self._hop = model.features.framing, model.features.hop
        slack = _frames_of_slack(delay, self._framing)
        # Rounding the lag up gains a frame of evidence, but makes times up to half a frame late.
        # The first change must be at time 0, so its lag is rounded down.
        self._delay, self._lag, self._first_lag = float(delay), round(slack), int(slack)
        self._device = resolve_device("cpu" if device == "auto" else device)
        self._labels = model.labels
        self._decoder = in_place_of(model.temporal[-1], len(model.labels), self._hop)
        with using(self._device):
            model.to(self._device)
        self._running = RunningScores(model, self._device, self._lag + 1)
        self._inlet, self._downmix = Inlet(), Downmix(self._framing.sample_rate)
        # Loading numba would stall the audio.
        self._downsampler = Downsampler(self._framing, numba=False)
        self._samples = 0
        #: How many frames have a complete window, how many have scores, and how many have labels.
        self._whole = self._analysed = self._decided = 0
        self._scores, self._closed = np.empty(0), False
        self._label: int | None = None

    @property
    def seconds(self) -> float:
        """How much audio has been pushed."""
        return (self._samples + self._inlet.size) / self._framing.sample_rate

    def push(self, samples: np.ndarray | torch.Tensor) -> list[Change]:
        """Take the next block, and give the changes that are now final.

        Args:
            samples: any number, as floats or integers. If there are two axes, the channels are
                on the axis that is shorter in the first block.
        """
        if self._closed:
            raise UsageError("this Listener is closed")
        self._inlet.put(samples)
        changes = []
        while (count := self._framing.needed(self._whole + 1) - self._samples) <= self._inlet.size:
            self._downsample(count)
            self._whole += 1
            if not self._is_steady():
                self._analyse(self._downsampler.at_once(self._whole - self._analysed))
            changes += self._decide(self._whole - (self._lag if self._decided else self._first_lag))
        return changes

    def close(self) -> list[Change]:
        """End the audio, and give the last changes."""
        if self._closed:
            return []
        self._inlet.flush()
        changes = self.push(np.empty(0))
        self._closed = True
        if self._inlet.size:
            self._downsample(self._inlet.size)
        for chunk in self._downsampler.close() if self._samples else ():
            self._analyse(chunk)
        return changes + self._decide(self._analysed)

    def _is_steady(self) -> bool:
        """Whether the chord clearly goes on, so that analysing the newest frames can wait.

        Analysing several frames together costs hardly more than analysing one.
        """
        known = self._analysed - self._decided
        if self._label is None or known < max(2, (self._lag + 1) / 2):
            return False
        return bool((self._scores[-known:].argmax(1) == self._label).all())

    def _downsample(self, count: int) -> None:
        for block in self._downmix(self._inlet.take(count)):
            self._downsampler.push(block)
        self._samples += count

    def _analyse(self, chunk: Chunk) -> None:
        # Other threads would only spin beside operations as small as these.
        with using(self._device), torch_threads(1), using_numba(False), torch.inference_mode():
            self._scores = self._running.advance(chunk)
        self._analysed += chunk.frames

    def _decide(self, stop: int) -> list[Change]:
        earliest = self._samples / self._framing.sample_rate - self._delay
        changes = []
        for frame in range(self._decided, stop):
            scores = self._scores[frame - self._analysed :]
            self._decided = frame + 1
            label = self._decoder.decide(scores)
            time = math.ceil(1e4 * max(frame * self._hop, earliest)) / 1e4 if frame else 0.0
            if label != self._label and time < self.seconds:
                confidence = float(np.exp(scores[: self._lag + 1, label]).mean())
                changes.append(Change(time, self._labels[label], round(confidence, 4)))
                self._label = label
        return changes


class Speller:
    """Spells each new chord for the key of the chords before it."""

    def __init__(self) -> None:
        self._recent = deque[Change](maxlen=_REMEMBERED)

    def __call__(self, change: Change) -> Change:
        self._recent.append(change)
        edges = np.array([*(old.time for old in self._recent), change.time + _NEWEST_SECONDS])
        edges -= edges[0]
        song = Transcription(np.c_[edges[:-1], edges[1:]], [old.label for old in self._recent])
        return replace(change, label=respelled(with_keys(song), "key", 0).labels[-1])
