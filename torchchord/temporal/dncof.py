"""The doubly nested circle of fifths: finding and correcting errors (Uemura and Katto)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor

from torchchord.chords.keys import ring_positions
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.constants import ModuleWithConstants
from torchchord.core.errors import UsageError
from torchchord.core.frames import NOMINAL_BEAT, Frames, cleaned
from torchchord.core.options import checked_option
from torchchord.core.public import public
from torchchord.core.tensors import describe, full_precision, register, unit_length
from torchchord.temporal.step import Decoder, best_path


def ring_vectors(labels: tuple[str, ...]) -> Tensor:
    """(labels, 2) unit vectors, clockwise from C at the top in steps of pi / 12; 0 for ``N``."""
    angles = math.pi / 2 - torch.tensor(ring_positions(labels)) * (math.pi / 12)
    return torch.cat([torch.stack([angles.cos(), angles.sin()], 1), torch.zeros(1, 2)])


@full_precision
def dncof_vector(scores: Tensor, vocabulary: str | Iterable[str] = "majmin") -> Tensor:
    """(..., labels) log-posteriors to (..., 2): their weighted sum of the ring's unit vectors."""
    ring = ring_vectors(vocabulary_labels(vocabulary)).to(scores)
    if scores.shape[-1] != len(ring):
        raise UsageError(f"expected scores for {len(ring)} labels, not {describe(scores)}")
    return scores.softmax(-1) @ ring


def _brief_errors(suspect: Tensor, longest: int) -> tuple[Tensor, Tensor]:
    """Which frames lie in a short run of suspects, and the index of the frame before that run."""
    size = suspect.shape[1]
    time = torch.arange(size, device=suspect.device)
    before = torch.where(suspect, -1, time).cummax(1).values
    after = torch.where(suspect, size, time).flip(1).cummin(1).values.flip(1)
    return suspect & (before >= 0) & (after - before - 1 <= longest), before.clamp_min(0)


@public
class DNCOFCorrection(Decoder, ModuleWithConstants):
    """Picks a path from log-posteriors, correcting frames that disagree with their DNCOF vector.

    Args:
        vocabulary: a name, or qualities and chords.
        correction: ``none``; ``dncof``, which takes the candidate nearest to the vector; or
            ``combined``, which also holds the previous chord through a brief error.
        threshold: a frame is suspect when the cosine to its best chord is under this.
        candidates: how many of the best chords may be taken.
        brief: the longest error, in beats, that counts as brief.
    """

    ring: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        correction: str = "combined",
        threshold: float = 0.966,
        candidates: int = 3,
        brief: int = 1,
    ) -> None:
        super().__init__()
        self.correction, self.threshold = checked_option("correction", correction), threshold
        self.candidates, self.brief = candidates, brief
        register(self, "ring", ring_vectors(vocabulary_labels(vocabulary)))

    @full_precision
    def _cosines(self, scores: Tensor) -> Tensor:
        ring = self.ring.to(scores.dtype)
        return unit_length(scores.detach().softmax(2) @ ring) @ ring.T

    def suspects(self, frames: Frames) -> Tensor:
        """(batch, time): where the best chord is taken to be an error. ``N`` never is."""
        frames = cleaned(frames)
        best = frames.values.max(2, keepdim=True).indices
        doubtful = self._cosines(frames.values).gather(2, best) < self.threshold
        return (doubtful & (best < len(self.ring) - 1))[..., 0] & frames.mask

    def decode(self, frames: Frames, *, scores: bool = True) -> tuple[Tensor, Frames | None]:
        frames = cast(Frames, self.forward(frames))
        path, chords = best_path(frames), len(self.ring) - 1
        if self.correction == "none":
            return path, frames
        suspect = self.suspects(frames)
        candidates = frames.values[..., :chords].topk(min(self.candidates, chords), 2).indices
        nearest = self._cosines(frames.values).gather(2, candidates).argmax(2, keepdim=True)
        path = torch.where(suspect, candidates.gather(2, nearest)[..., 0], path)
        if self.correction == "combined" and frames.unit != "segments":
            scale = 1 if frames.unit == "beats" else NOMINAL_BEAT / frames.hop
            brief, before = _brief_errors(suspect, round(self.brief * scale))
            previous = path.gather(1, before)
            path = torch.where(brief & (previous < chords), previous, path)
        return path, frames
