"""The three kinds of step: what a recogniser may ask of each, and what each may return.

A step's ``wanted`` argument may ask for more than its usual result, or let it skip work. Any other
module can serve as a step too, through ``call_step``.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchchord.core.errors import UsageError
from torchchord.core.frames import Boundaries, Frames
from torchchord.core.public import public
from torchchord.core.tensors import Lengths


@public
@dataclass(frozen=True, kw_only=True)
class Wanted:
    """Which parts of the result the caller will read. Most are fields of :class:`Recognition`.

    Attributes:
        key, beats: all the fields about the key, or all those about the beats and bars.
        on_host: the caller will copy the result to the CPU, so waiting for a device costs little.
        fixed_hop: do not pool the features over beats, because the caller has its own segments.
        newest: only this many frames at the end will be read, as for live audio. A scorer may then
            return just those frames. The batch must have no padding.
    """

    path: bool = True
    scores: bool = False
    confidence: bool = False
    chord_probabilities: bool = False
    bass: bool = False
    fixed_hop: bool = False
    key: bool = False
    beats: bool = False
    on_host: bool = False
    newest: int | None = None


@public
@dataclass(frozen=True, eq=False)
class Scored:
    """A scorer's (batch, time, labels) log-scores, and (batch, time, 12) evidence for the bass."""

    scores: Tensor
    bass: Tensor | None = None


@public
@dataclass(frozen=True, eq=False)
class Smoothed:
    """What a temporal step found.

    Attributes:
        frames: the log-scores. A step that returns a path may give None if no scores are wanted.
        path: (batch, time) label indices, -1 on padding. Only the last step's path is used.
        chord_probabilities: (batch, labels), for each song as a whole.
    """

    frames: Frames | None
    path: Tensor | None = None
    chord_probabilities: Tensor | None = None


class FeatureStep(nn.Module):
    """A front end: from waveforms to frames."""

    def forward(
        self,
        waveforms: Tensor,
        lengths: Lengths | None = None,
        *,
        sample_rate: int | None = None,
        wanted: Wanted | None = None,
    ) -> Frames:
        raise NotImplementedError

    def find_beats(self, chroma: Frames) -> Boundaries | None:
        """The beats over which to pool chroma that this front end did not compute, or None."""
        return None


class ScoringStep(nn.Module):
    """A scorer: from (batch, time, features) to a log-score per label, with or without ``N``."""

    def forward(
        self,
        chroma: Tensor,
        lengths: Tensor | None = None,
        notes: Tensor | None = None,
        *,
        wanted: Wanted | None = None,
    ) -> Tensor | Scored:
        raise NotImplementedError


class TemporalStep(nn.Module):
    """A step over time: from frames of log-scores to new frames of log-scores."""

    #: The number of scores per frame that the step takes, if it merges them into fewer labels.
    labels_taken: int | None = None

    def forward(self, frames: Frames, *, wanted: Wanted | None = None) -> Frames | Smoothed:
        raise NotImplementedError


def call_step(step: nn.Module, *inputs: Any, **named: Any) -> Any:
    """Call any module as a step. It gets only the ``named`` arguments that its ``forward`` has."""
    takes = inspect.signature(step.forward).parameters
    if isinstance(step, (FeatureStep, ScoringStep, TemporalStep)) and "wanted" in takes:
        return step(*inputs, **named)
    rate = named.get("sample_rate")
    if "sample_rate" not in takes and rate not in (None, getattr(step, "sample_rate", None)):
        raise UsageError(f"{type(step).__name__} takes no sample_rate, and is not for {rate} Hz")
    given = {name: value for name, value in named.items() if name in takes and value is not None}
    return step(*inputs, **given)
