"""What the pipeline may ask of a step, and the named results that a step may give.

Any ``nn.Module`` is a step. One with more to give returns a named result. One that can spare work,
or do more on request, has a method ``offer`` that takes its input and then a :class:`Wanted`. The
pipeline tries that first, and calls the module itself if it returns None.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchchord.frames import Frames


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What the caller will read. The fields are named as in :class:`Recognition`.

    Attributes:
        profile: each song's summed chroma, from which its key is found.
        fixed_hop: features that are not pooled over beats, since the caller brings segments.
    """

    path: bool = True
    scores: bool = False
    confidence: bool = False
    chord_probabilities: bool = False
    bass: bool = False
    fixed_hop: bool = False
    profile: bool = False


@dataclass(frozen=True, eq=False)
class Scored:
    """A scorer's (batch, time, labels) log-scores, and (batch, time, 12) evidence for the bass."""

    scores: Tensor
    bass: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Smoothed:
    """What a temporal step found.

    Attributes:
        frames: its log-scores. A step that gives a path may leave them out if they are not wanted.
        path: (batch, time) label indices, -1 on padding. Only the last step's is used.
        chord_probabilities: (batch, labels), for each song as a whole.
    """

    frames: Frames | None
    path: Tensor | None = None
    chord_probabilities: Tensor | None = None
