"""Scorers fitted to labelled chroma in closed form, with all twelve transpositions pooled."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchchord.chords.templates import chord_templates
from torchchord.chords.vocabulary import chords_of, vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.pickling import RebuiltModule
from torchchord.core.tensors import TINY, describe, full_precision
from torchchord.scoring.chroma import Transposer, treble, unit_peak, unit_sum

#: Added to each variance, so that a few frames still give an invertible covariance.
_RIDGE = 1e-3
#: A quality with fewer labelled frames keeps the parameters that it had.
_FEWEST_FRAMES = 12


class FittedScorer(RebuiltModule):
    """(batch, time, 12 or 24) chroma to (batch, time, chords) log-scores."""

    means: Tensor

    def __init__(self, vocabulary: str | Iterable[str] = "majmin") -> None:
        super().__init__()
        self.transposer = Transposer(vocabulary_labels(vocabulary))
        self.register_buffer("means", (chord_templates(self.transposer.on_c()) > 0).float())

    @torch.no_grad()
    def fit(self, chroma: Tensor, targets: Tensor) -> list[str]:
        """Fit to (..., 12 or 24) chroma and (...) label indices; ``N`` and negatives are skipped.

        Returns:
            The qualities that had too few frames, and so keep their parameters.
        """
        if targets.shape != treble(chroma).shape[:-1] or targets.is_floating_point():
            raise UsageError(
                f"targets must be integers of shape {tuple(chroma.shape[:-1])}, "
                f"not {describe(targets)}"
            )
        quality, source = self.transposer.quality.cpu(), self.transposer.source.cpu()
        chroma, targets = chroma.cpu(), targets.cpu()
        used = (targets >= 0) & (targets < len(quality))
        frames, targets = unit_peak(treble(chroma)[used].double()), targets[used]
        from_root = torch.zeros_like(frames).scatter(1, source[targets], frames)
        unseen = []
        for index, name in enumerate(self.transposer.qualities):
            own = from_root[quality[targets] == index]
            if len(own) < _FEWEST_FRAMES:
                unseen.append(name)
            else:
                self.set_moments(index, own.mean(0), own.T.cov(correction=0))
        return unseen

    def set_moments(self, quality: int, mean: Tensor, covariance: Tensor) -> None:
        """Set one quality's mean (12,) and covariance (12, 12), both counted from the root."""
        self.means[quality] = mean.to(self.means)


class DotProduct(FittedScorer):
    """The log of each template's share of the dot products. Templates are binary until fitted."""

    @full_precision
    def forward(self, chroma: Tensor) -> Tensor:
        templates = self.transposer(self.means).to(chroma.dtype)
        # Unit length keeps a chord of four tones from always beating its own triad.
        products = unit_sum(treble(chroma)) @ nn.functional.normalize(templates, dim=1).T
        return (products / products.sum(-1, keepdim=True)).log()


def triad_covariance(tones: tuple[int, ...]) -> Tensor:
    """Bello and Pickens' hand-set covariance. Any tone past the fifth counts like the third."""
    covariance = 0.2 * torch.eye(12, dtype=torch.float64)
    for i, first in enumerate(tones):
        for j, second in enumerate(tones):
            covariance[first, second] = 1 if i == j else 0.8 if max(i, j) == 2 else 0.6
    return covariance


class Gaussian(FittedScorer):
    """Full-covariance Gaussian log-likelihoods of chroma scaled to a peak of 1.

    Until fitted, means and covariances are the hand-set ones of Bello and Pickens.
    """

    precisions: Tensor
    log_determinants: Tensor

    def __init__(self, vocabulary: str | Iterable[str] = "majmin") -> None:
        super().__init__(vocabulary)
        self.register_buffer("precisions", torch.zeros(len(self.means), 12, 12))
        self.register_buffer("log_determinants", torch.zeros(len(self.means)))
        for index, chord in enumerate(chords_of(self.transposer.on_c(), extensions=True)):
            self.set_moments(index, self.means[index], triad_covariance(chord.tones))

    def set_moments(self, quality: int, mean: Tensor, covariance: Tensor) -> None:
        super().set_moments(quality, mean, covariance)
        covariance = covariance.double() + _RIDGE * torch.eye(12)
        self.precisions[quality] = covariance.inverse().to(self.precisions)
        self.log_determinants[quality] = covariance.logdet().to(self.precisions)

    def _squared_distances(self, chroma: Tensor) -> Tensor:
        """``(x - m)' P (x - m)``, expanded so that no (batch, time, chords, 12) tensor arises."""
        # Centring keeps the three terms small, and so their cancellation mild.
        x = unit_peak(treble(chroma)) - 0.4
        means = self.transposer(self.means).to(x.dtype) - 0.4
        precisions = self.transposer.matrices(self.precisions).to(x.dtype)
        pulls = (precisions @ means[:, :, None])[:, :, 0]
        quadratic = (x[..., :, None] * x[..., None, :]).flatten(-2) @ precisions.flatten(1).T
        return quadratic - 2 * x @ pulls.T + (pulls * means).sum(1)

    @full_precision
    def forward(self, chroma: Tensor) -> Tensor:
        sizes = self.log_determinants.index_select(0, self.transposer.quality).to(chroma.dtype)
        return -0.5 * (self._squared_distances(chroma) + sizes)


class NaiveBayes(Gaussian):
    """Gaussian log-likelihoods with independent pitch classes."""

    def set_moments(self, quality: int, mean: Tensor, covariance: Tensor) -> None:
        super().set_moments(quality, mean, covariance.diagonal().diag())


class Mahalanobis(Gaussian):
    """The log of ``1 - d / d_max``, with ``d_max`` the frame's greatest distance, normalised."""

    @full_precision
    def forward(self, chroma: Tensor) -> Tensor:
        distances = self._squared_distances(chroma).clamp_min(TINY).sqrt()
        similarity = 1 - distances / distances.amax(-1, keepdim=True) + 1e-3
        return (similarity / similarity.sum(-1, keepdim=True)).log()
