"""What scorers share: checking and normalising chroma, silence, and transposing a pattern."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.chords.vocabulary import chords_of, quality_indices
from torchchord.core.errors import UsageError
from torchchord.core.tensors import TINY, describe, register

#: How far ``N`` stands above all chords in silence, and below them elsewhere.
_MARGIN = 100.0


def treble(chroma: Tensor) -> Tensor:
    if not (
        isinstance(chroma, Tensor) and chroma.is_floating_point() and chroma.shape[-1] in (12, 24)
    ):
        raise UsageError(
            "chroma must be a floating-point tensor of shape (batch, time, 12), or 24 with a bass, "
            f"not {describe(chroma)}"
        )
    return chroma[..., :12]


def unit_sum(chroma: Tensor) -> Tensor:
    """Positive values that sum to 1; silence becomes flat."""
    chroma = chroma.clamp_min(0)
    shares = chroma / (chroma.sum(-1, keepdim=True) + TINY) + 1e-6
    return shares / shares.sum(-1, keepdim=True)


def unit_peak(chroma: Tensor) -> Tensor:
    return chroma / (chroma.amax(-1, keepdim=True) + TINY)


def silent_frames(features: Tensor, lengths: Tensor, threshold: float | None) -> Tensor:
    """(batch, time, 1): where the level is at most ``threshold`` times the song's mean level.

    The features are zero on padding.
    """
    level = features.detach().abs().sum(2, keepdim=True)
    if threshold is None:
        return torch.zeros_like(level, dtype=torch.bool)
    return level * lengths.view(-1, 1, 1) <= threshold * level.sum(1, keepdim=True)


def with_no_chord(scores: Tensor, silent: Tensor, *, has_column: bool) -> Tensor:
    """Make ``N`` the last score and certain in silence. Elsewhere it needs a scorer's own ``N``."""
    chords = scores[..., :-1] if has_column else scores
    otherwise = scores[..., -1:] if has_column else chords.amin(2, keepdim=True) - _MARGIN
    certain = chords.amax(2, keepdim=True) + _MARGIN
    return torch.cat([chords, torch.where(silent, certain, otherwise)], 2)


class Transposer(nn.Module):
    """Transposes each quality's 12-bin pattern, which starts at the root, to every chord."""

    quality: Tensor
    source: Tensor

    def __init__(self, labels: tuple[str, ...]) -> None:
        super().__init__()
        self.qualities, own = quality_indices(labels)
        roots = torch.tensor([chord.root for chord in chords_of(labels)])
        register(self, "quality", torch.tensor(own))
        register(self, "source", (torch.arange(12) - roots[:, None]) % 12)

    def on_c(self) -> list[str]:
        return [f"C:{quality}" for quality in self.qualities]

    def forward(self, patterns: Tensor) -> Tensor:
        """(qualities, 12) to (chords, 12)."""
        return patterns.index_select(0, self.quality).gather(1, self.source)

    def matrices(self, patterns: Tensor) -> Tensor:
        """(qualities, 12, 12) to (chords, 12, 12)."""
        rows = patterns.index_select(0, self.quality)
        rows = rows.gather(1, self.source[:, :, None].expand_as(rows))
        return rows.gather(2, self.source[:, None].expand_as(rows))
