"""A small network from treble and bass chroma to chords, the same under transposition."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from torchchord.chords.labels import QUALITIES
from torchchord.chords.vocabulary import chords_of, nearest, vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.tensors import TINY, full_precision, register, relative_exp, widen
from torchchord.scoring.network.trunk import Trunk, chord_logits, chroma_views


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
        register(self, "merge", merging_matrix(vocabulary_labels(vocabulary)))

    def chords_and_bass(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The chords' log-probabilities, and (batch, time, 12) bass logits. It reads no notes."""
        logits = self._outputs(torch.cat(chroma_views(chroma, lengths), 2), widen)
        qualities, bass, no_chord = logits[:, :, :-2], logits[:, :, -2], logits[:, :, -1]
        return self._merged(chord_logits(qualities, no_chord)), bass

    @full_precision
    def _merged(self, logits: Tensor) -> Tensor:
        weights = relative_exp(logits, -50) @ self.merge.to(logits.dtype)
        return (weights / weights.sum(2, keepdim=True)).clamp_min(TINY).log()
