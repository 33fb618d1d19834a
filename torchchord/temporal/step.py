"""What the temporal steps share."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.core.frames import Frames, cleaned
from torchchord.core.steps import Smoothed, TemporalStep, Wanted

#: The least log-probability that a step reports. Its exponential is still a normal float32.
FLOOR = -60.0


def log_normalised(probabilities: Tensor) -> Tensor:
    """Finite log-probabilities from non-negative weights along the last axis."""
    floored = probabilities + 1e-20
    return (floored / floored.sum(-1, keepdim=True)).log()


def best_path(frames: Frames) -> Tensor:
    """(batch, time): each frame's best label, and -1 on padding."""
    return torch.where(frames.mask, frames.values.detach().max(2).indices, -1)


def as_log_probabilities(frames: Frames) -> Frames:
    return frames.with_values(frames.values.log_softmax(2).clamp_min(FLOOR))


class Decoder(TemporalStep):
    """A last step whose path is something other than the best label of each frame."""

    def forward(self, frames: Frames, *, wanted: Wanted | None = None) -> Frames | Smoothed:
        """The log-scores. If a path is ``wanted``, it returns the path with any wanted scores."""
        if wanted is None or not wanted.path:
            return self._scores(cleaned(frames))
        path, soft = self.decode(frames, scores=wanted.scores)
        return Smoothed(soft, path)

    def _scores(self, frames: Frames) -> Frames:
        return as_log_probabilities(frames)

    def decode(self, frames: Frames, *, scores: bool = True) -> tuple[Tensor, Frames | None]:
        """The (batch, time) path and, if ``scores`` asks for them, the soft scores beside it."""
        raise NotImplementedError
