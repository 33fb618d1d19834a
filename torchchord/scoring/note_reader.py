"""From notes with their octaves to features of each pitch class."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.tensors import TINY, derived, full_precision, hold, newest, runs_in_cache

_NOTES, _OCTAVES = 84, 7
#: What depends on the register is a smooth function of it, through so many points.
_KNOTS = 6
#: Steps to each side (6 s) with which a step's level is compared.
_REACH = 32
_BLOCK = 512


@full_precision
def note_views(notes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What is read from (batch, time, 2, 84) notes, whatever the recording's level.

    Returns:
        (batch, time, 168): compressed activations and spectrum.
        (batch, time, 3): the level against that before and after it, and ones.
        (batch, time): whether there is anything to read.
    """
    activations, spectrum = notes.clamp_min(0).unbind(2)
    level = spectrum.amax(2, keepdim=True)
    views = torch.cat([2 * activations.log1p(), (4 * spectrum / (level + TINY) + 4e-4).sqrt()], 2)
    padded = nn.functional.pad(level.mT, (_REACH, _REACH))
    means = nn.functional.avg_pool1d(padded, _REACH + 1, 1).mT
    around = torch.cat([means[:, :-_REACH], means[:, _REACH:], level / 7], 2)
    return views, (level / (around + TINY) + 1e-3).log() / 2, level[..., 0] > 0


def by_pitch_class(values: Tensor) -> Tensor:
    """(rows, channels, 84 notes from A0) to (12 pitch classes from C, rows, channels * octaves)."""
    return values.unflatten(2, (_OCTAVES, 12)).roll(9, 3).permute(3, 0, 1, 2).flatten(2)


class NoteReader(nn.Module):
    """Finds patterns of partials along the keyboard, which notes sound, and the lowest of those.

    A pattern is the same at every note. All are then summed over octaves, by register.
    """

    registers: Tensor
    lower: Tensor
    starts: Tensor

    def __init__(self, channels: int, patterns: int = 8) -> None:
        super().__init__()
        shapes = 0.03 * torch.randn(patterns, 2, 2 * _NOTES - 1)
        shapes[torch.arange(patterns), torch.arange(patterns) % 2, _NOTES - 1] += 1
        self.patterns = nn.Parameter(shapes)
        self.thresholds = nn.Parameter(torch.full((patterns, _KNOTS), -0.3))
        self.sounding = nn.Parameter(torch.full((1, patterns), 0.5))
        self.sounding_bias = nn.Parameter(torch.full((1, _KNOTS), -4.0))
        self.fold = nn.Parameter(0.12 * torch.randn(channels, patterns + 2, _KNOTS))
        self.levels = nn.Parameter(0.1 * torch.randn(channels, 3))
        # Within, notes run through the octaves of C, then those of C#, and so on.
        order = by_pitch_class(torch.arange(_NOTES)[None, None]).flatten()
        places = order * ((_KNOTS - 1) / (_NOTES - 1))
        hold(self, "registers", (1 - (places - torch.arange(_KNOTS)[:, None]).abs()).clamp_min(0))
        hold(self, "lower", (order[:, None] >= order).float())
        starts = _NOTES - 1 - order.view(12, 1, _OCTAVES, 1)
        starts = starts + (2 * _NOTES - 1) * torch.arange(2 * patterns).view(patterns, 1, 2)
        hold(self, "starts", starts.flatten())

    def forward(self, notes: Tensor, count: int | None = None) -> tuple[Tensor, Tensor]:
        """(batch, time, 2, 84) to (12, channels, batch, time), zero where the notes are.

        Also gives the logits that each note sounds, (12, octaves, batch, time). With a ``count``,
        only the last so many steps are read.
        """
        notes = newest(notes, count and count + _REACH)
        views, levels, heard = (newest(part, count) for part in note_views(notes))
        weights, columns = self._weights(views.dtype), views.flatten(0, 1)
        blocks = columns.split(_BLOCK) if runs_in_cache(columns) else [columns]
        found = zip(*(self._read(block.T, *weights) for block in blocks), strict=True)
        folded, logits = (torch.cat(part, 2) for part in found)
        # What all pitch classes share would otherwise swamp the differences between them.
        folded = (
            folded.sub(folded.mean(0), alpha=0.8)
            + self.levels.to(views.dtype) @ levels.flatten(0, 1).T
        )
        features = folded.tanh() * (2 * heard.flatten())
        return features.unflatten(2, heard.shape), logits.unflatten(2, heard.shape)

    @derived
    def _weights(self, dtype: torch.dtype) -> list[Tensor]:
        placed = self.patterns.flatten().unfold(0, _NOTES, 1).index_select(0, self.starts)
        knots = torch.cat([self.thresholds, self.sounding_bias, self.fold.flatten(0, 1)])
        smooth = (knots @ self.registers).view(-1, 12, _OCTAVES).transpose(0, 1).contiguous()
        count = len(self.patterns)
        thresholds, bias, fold = smooth.split([count, 1, len(knots) - count - 1], 1)
        weights = [
            placed.view(-1, 2 * _NOTES),
            thresholds.reshape(-1, 1),
            self.sounding.expand(12, 1, -1),
        ]
        weights += [bias.mT, fold.view(12, len(self.fold), -1), self.lower]
        return [weight.to(dtype) for weight in weights]

    @staticmethod
    @full_precision
    def _read(views: Tensor, *weights: Tensor) -> tuple[Tensor, Tensor]:
        """(168, time) to features (12, channels, time) and logits (12, octaves, time)."""
        patterns, thresholds, sounding, bias, fold, lower = weights
        maps = torch.addmm(thresholds, patterns, views).relu_().view(12, -1, views.shape[1])
        logits = sounding.bmm(maps.view(12, sounding.shape[2], -1)).view(12, _OCTAVES, -1) + bias
        # The lowest note sounds, and none under it does.
        bounded = logits.clamp(-15, 15)
        silent = (lower @ nn.functional.softplus(bounded).flatten(0, 1)).view_as(logits)
        found = torch.cat([bounded.sigmoid(), (bounded - silent).clamp_min(-20).exp()], 1)
        of_maps, of_notes = fold.split(maps.shape[1], 2)
        return torch.baddbmm(of_maps.bmm(maps), of_notes, found, alpha=5), logits
