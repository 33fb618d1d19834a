"""A small network from treble and bass chroma to chords, the same under transposition."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from torchchord.chords.labels import QUALITIES
from torchchord.chords.vocabulary import chords_of, nearest, vocabulary_labels
from torchchord.errors import UsageError
from torchchord.scoring.trunk import Trunk, check_chroma, chroma_views, relative_weights
from torchchord.steps import Scored, Wanted
from torchchord.tensors import TINY, checked_lengths, full_precision, hold


def merging_matrix(labels: tuple[str, ...]) -> Tensor:
    """(169, labels): which label takes the probability of each chord that the network knows."""
    for label, chord in zip(labels, chords_of(labels), strict=False):
        if chord.tones not in QUALITIES.values():
            raise UsageError(
                f"the network does not know {label}; it knows {', '.join(QUALITIES)}. "
                "The template methods, such as prior-hmm, serve any chord"
            )
    known = vocabulary_labels("full")
    matrix = torch.zeros(len(known), len(labels))
    for row, label in enumerate(known):
        for column in (columns := nearest(label, labels)):
            matrix[row, column] = 1 / len(columns)
    return matrix


class ChordNetwork(Trunk):
    """Residual dilated convolutions over NNLS chroma with a hop of 93 ms. It starts untrained.

    Args:
        vocabulary: the labels to score. The weights are the same for every vocabulary.
        channels: features per pitch class.
        dilations: of each residual layer, in frames.
    """

    merge: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        channels: int = 24,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 3, 1),
    ) -> None:
        super().__init__(6, channels, dilations, len(QUALITIES) + 2)
        hold(self, "merge", merging_matrix(vocabulary_labels(vocabulary)))

    def forward(self, chroma: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, time, 24) chroma to (batch, time, labels) log-probabilities, ``N`` last."""
        return self.chords_and_bass(chroma, lengths)[0]

    def offer(self, chroma: Tensor, lengths: Tensor | None, wanted: Wanted) -> Scored | None:
        """The bass note's probabilities too, if they are wanted."""
        if not wanted.bass:
            return None
        scores, logits = self.chords_and_bass(chroma, lengths)
        return Scored(scores, logits.softmax(2))

    def chords_and_bass(
        self, chroma: Tensor, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The chords' log-probabilities, and (batch, time, 12) logits of the bass note."""
        check_chroma(chroma)
        views = chroma_views(chroma, checked_lengths(lengths, chroma))
        outputs = self._outputs(views.permute(3, 2, 0, 1), self._read_out)
        return outputs[..., :-12], outputs[..., -12:]

    @full_precision
    def _read_out(self, logits: Tensor) -> Tensor:
        """(12, qualities + 2, time) to (time, labels + 12): log-probabilities, then bass logits."""
        known = logits[:, :-2].transpose(0, 1).flatten(0, 1)
        weights = relative_weights(torch.cat([known, logits[:, -1].mean(0, True)]))
        shares = self.merge.T.to(weights.dtype) @ weights
        return torch.cat([(shares / shares.sum(0)).clamp_min(TINY).log(), logits[:, -2]]).T
