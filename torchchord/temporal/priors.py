"""Chord priors that are learnt from the song itself: by EM, or from a frame's neighbours."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchchord.core.frames import NOMINAL_BEAT, Frames, cleaned
from torchchord.core.public import public
from torchchord.core.steps import Smoothed, TemporalStep, Wanted
from torchchord.core.tensors import TINY, full_precision, relative_exp
from torchchord.temporal.step import as_log_probabilities, log_normalised


@full_precision
def chord_probabilities(log_likelihoods: Tensor, weights: Tensor, iterations: int) -> Tensor:
    """Oudre's equation 22 from a uniform start: ``a <- a * L^T (w / La)``, with frame weights w.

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


@public
class ChordPrior(TemporalStep):
    """From log-likelihoods to log-posteriors, under chord probabilities learnt from the song.

    This is algorithm 1 of Oudre, Févotte and Grenier. A frame that can only be ``N`` changes
    nothing between the chords, so it stays out of the EM.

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


def _over_windows(
    values: Tensor,
    window: int,
    fill: float,
    scan: Callable[[Tensor], Tensor],
    join: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Reduce the ``window`` frames around each of (batch, time, n), in time linear in the frames.

    Cut into blocks of ``window``, each window is the tail of one block and the head of the next
    (van Herk). Unlike a difference of running sums, that loses no precision in a long song.
    """
    batch, time, width = values.shape
    count, before = (time - 1) // window + 2, window // 2
    padded = nn.functional.pad(values, (0, 0, before, count * window - time - before), value=fill)
    blocks = padded.reshape(batch, count, window, width)
    tails = scan(blocks[:, :-1].flip(2)).flip(2)
    heads = scan(nn.functional.pad(blocks[:, 1:, :-1], (0, 0, 1, 0), value=fill))
    return join(tails, heads).flatten(1, 2)[:, :time]


def _window_sum(values: Tensor, window: int) -> Tensor:
    return _over_windows(values, window, 0.0, lambda blocks: blocks.cumsum(2), torch.add)


def _window_max(values: Tensor, mask: Tensor, window: int) -> Tensor:
    """The maximum in each window, for values from -1 to 1."""
    masked = values.where(mask, -2)
    return _over_windows(masked, window, -2.0, lambda blocks: blocks.cummax(2)[0], torch.maximum)


@full_precision
def neighbourhood_histogram(
    probabilities: Tensor, mask: Tensor, window: int, rank: int, bonus: float
) -> Tensor:
    """(batch, time, chords): the votes of the ``window`` frames around each frame."""
    mask = mask[..., None]
    count = min(rank + 1, probabilities.shape[2])
    top, best = probabilities.topk(count, 2)
    cut = top[..., rank:] if rank < count else torch.zeros_like(top[..., :1])
    votes = (probabilities - cut).clamp_min(0) / (top[..., :1] - cut).clamp_min(1e-6)
    histogram = _window_sum(votes * mask, window)
    if not bonus:
        return histogram
    reliability = top[..., :1] * (top[..., :1] - top[..., 1:2])
    most, least = _window_max(reliability, mask, window), -_window_max(-reliability, mask, window)
    winners = torch.zeros_like(votes).scatter(2, best[..., :1], 1.0) * mask
    excess = _window_sum(winners * reliability, window) - least * _window_sum(winners, window)
    # Where all frames are about equally reliable, their difference is only rounding noise.
    spread = torch.maximum(most - least, 1e-3 * most).clamp_min(TINY)
    return histogram + bonus * excess.clamp_min(0) / spread


@public
class HistogramSmoother(nn.Module):
    """From log-likelihoods to log-posteriors, with the neighbours' chords as the prior.

    This follows Reinhard, Stober and Nürnberger, section 3.3.

    Args:
        window: in beats; 0 is the whole song.
        factor: each bin starts at ``window`` times this.
        rank: the worst rank at which a chord still gets part of a vote.
        bonus: extra votes for the window's most reliable frame.
        iterations: further passes, each on the posteriors of the one before.
    """

    def __init__(
        self,
        *,
        window: int = 4,
        factor: float = 5.0,
        rank: int = 3,
        bonus: float = 1.0,
        iterations: int = 4,
    ) -> None:
        super().__init__()
        self.window, self.factor, self.rank = window, factor, rank
        self.bonus, self.iterations = bonus, iterations

    def forward(self, frames: Frames) -> Frames:
        frames = cleaned(frames)
        likelihoods = relative_exp(frames.values)
        posteriors = likelihoods / likelihoods.sum(2, keepdim=True)
        if frames.unit == "segments":
            return frames.with_values(log_normalised(posteriors))
        whole = 2 * likelihoods.shape[1] + 1
        window = self.window * (1 if frames.unit == "beats" else NOMINAL_BEAT / frames.hop)
        width = min(max(1, round(window)), whole) if self.window else whole
        virtual = self.factor * (window or frames.lengths[:, None, None]) + 1e-6
        for _ in range(self.iterations + 1):
            votes = neighbourhood_histogram(posteriors, frames.mask, width, self.rank, self.bonus)
            joint = likelihoods * (votes + virtual)
            posteriors = joint / joint.sum(2, keepdim=True)
        return frames.with_values(log_normalised(posteriors))
