"""What the temporal steps share."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.frames import Frames
from torchchord.steps import Smoothed, Wanted

#: The least log-probability that a step reports. Its exponential is still a normal float32.
FLOOR = -60.0


def log_normalised(probabilities: Tensor) -> Tensor:
    """Finite log-probabilities from non-negative weights along the last axis."""
    floored = probabilities + 1e-20
    return (floored / floored.sum(-1, keepdim=True)).log()


def relative_likelihoods(log_likelihoods: Tensor, floor: float = -40.0) -> Tensor:
    """Likelihoods as a share of each frame's best, floored so that none is a slow denormal."""
    peak = log_likelihoods.detach().amax(-1, keepdim=True)
    return (log_likelihoods - peak).clamp_min(floor).exp()


def best_path(frames: Frames) -> Tensor:
    """(batch, time): each frame's best label, and -1 on padding."""
    return torch.where(frames.mask, frames.values.detach().max(2).indices, -1)


class Decoder(nn.Module):
    """A last step whose path is something other than the best label of each frame."""

    def decode(self, frames: Frames, *, scores: bool = True) -> tuple[Tensor, Frames | None]:
        """The (batch, time) path and, if ``scores`` asks for them, the soft scores beside it."""
        raise NotImplementedError

    def offer(self, frames: Frames, wanted: Wanted) -> Smoothed | None:
        """The path, if that is wanted."""
        if not wanted.path:
            return None
        path, soft = self.decode(frames, scores=wanted.scores)
        return Smoothed(soft, path)
