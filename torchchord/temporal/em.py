"""Each song's own chord probabilities by EM (Oudre, Févotte and Grenier, algorithm 1)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.core.frames import Frames, cleaned
from torchchord.core.steps import Smoothed, TemporalStep, Wanted
from torchchord.core.tensors import TINY, full_precision, relative_exp
from torchchord.temporal.step import as_log_probabilities


@full_precision
def chord_probabilities(log_likelihoods: Tensor, weights: Tensor, iterations: int) -> Tensor:
    """Equation 22 from a uniform start: ``a <- a * L^T (w / La)``, with (batch, time) weights w.

    Takes (batch, time, chords) and gives (batch, chords). All iterations share the one tensor of
    likelihoods, so the backward pass keeps only vectors per iteration.
    """
    batch, _, chords = log_likelihoods.shape
    likelihoods = relative_exp(log_likelihoods).mT.contiguous()
    by_frame = likelihoods.mT
    weights = (weights / weights.sum(1, keepdim=True).clamp_min(TINY))[:, None]
    alpha = log_likelihoods.new_full((batch, 1, chords), 1 / chords)
    for _ in range(iterations):
        evidence = torch.bmm(alpha, likelihoods)
        alpha = (alpha * torch.bmm(weights / evidence, by_frame)).clamp_min(1e-10)
    return alpha[:, 0] / alpha.sum(2)


class ChordPrior(TemporalStep):
    """From log-likelihoods to log-posteriors, under chord probabilities learnt from the song.

    A frame that can only be ``N`` changes nothing between the chords, so it stays out of the EM.

    Args:
        iterations: of EM.
        weight: the power to which the prior is raised.
        smoothing: the share of the prior that is spread evenly, so that rare chords survive.
    """

    def __init__(
        self, *, iterations: int = 10, weight: float = 1.0, smoothing: float = 0.0
    ) -> None:
        super().__init__()
        self.iterations, self.weight, self.smoothing = iterations, weight, smoothing

    def forward(self, frames: Frames, *, wanted: Wanted | None = None) -> Frames | Smoothed:
        """The log-posteriors, with the chord probabilities if those are ``wanted``."""
        if wanted and wanted.chord_probabilities:
            posteriors, alpha = self.estimate(frames)
            return Smoothed(posteriors, chord_probabilities=alpha)
        return self.estimate(frames)[0] if self.weight else as_log_probabilities(cleaned(frames))

    def estimate(self, frames: Frames) -> tuple[Frames, Tensor]:
        """The log-posteriors, and each song's (batch, labels) chord probabilities."""
        frames = cleaned(frames)
        weights = frames.mask.to(frames.values.dtype)
        alpha = chord_probabilities(frames.values, weights, self.iterations)
        prior = (1 - self.smoothing) * alpha + self.smoothing / alpha.shape[1]
        joint = frames.values + self.weight * prior.log()[:, None]
        return as_log_probabilities(frames.with_values(joint)), alpha
