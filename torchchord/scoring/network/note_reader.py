"""From notes with their octaves to features of each pitch class."""

from __future__ import annotations

import functools

import torch
from torch import Tensor, nn

from torchchord.core.initialisation import randn
from torchchord.core.tensors import TINY, full_precision, register
from torchchord.kernels.blocks import in_blocks
from torchchord.scoring.network.trunk import contrast

_NOTES, _OCTAVES = 84, 7
#: A weight that depends on the register is interpolated between this many knots.
_KNOTS = 6
#: Steps to each side (6 s) with which a step's level is compared.
REACH = 32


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
    padded = nn.functional.pad(level.mT, (REACH, REACH))
    means = nn.functional.avg_pool1d(padded, REACH + 1, 1).mT
    around = torch.cat([means[:, :-REACH], means[:, REACH:], level / 7], 2)
    return views, (level / (around + TINY) + 1e-3).log() / 2, level[..., 0] > 0


class NoteReader(nn.Module):
    """Finds patterns of partials along the keyboard, the notes that sound, and the lowest note.

    A pattern is the same at every note. The results are summed over octaves, with weights by
    register. In the einsums, ``p`` is the pitch class from C, ``o`` the octave, ``k`` the pattern.
    """

    order: Tensor
    registers: Tensor
    at_or_below: Tensor

    def __init__(self, channels: int, patterns: int = 8) -> None:
        super().__init__()
        shapes = 0.03 * randn(patterns, 2, 2 * _NOTES - 1)
        shapes[torch.arange(patterns), torch.arange(patterns) % 2, _NOTES - 1] += 1
        self.patterns = nn.Parameter(shapes)
        self.thresholds = nn.Parameter(torch.full((patterns, _KNOTS), -0.3))
        self.sounding = nn.Parameter(torch.full((1, patterns), 0.5))
        self.sounding_bias = nn.Parameter(torch.full((1, _KNOTS), -4.0))
        self.fold = nn.Parameter(0.12 * randn(channels, patterns + 2, _KNOTS))
        self.levels = nn.Parameter(0.1 * randn(channels, 3))
        order = torch.arange(_NOTES).view(_OCTAVES, 12).roll(9, 1).T  # (p, o) semitones above A0
        knots = order * ((_KNOTS - 1) / (_NOTES - 1)) - torch.arange(_KNOTS).view(-1, 1, 1)
        register(self, "order", order.flatten())
        register(self, "registers", (1 - knots.abs()).clamp_min(0))
        register(self, "at_or_below", (self.order[:, None] >= self.order).float())

    @full_precision
    def forward(self, notes: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, time, 2, 84) to (batch, time, channels, 12) features, which are zero in silence.

        Also gives the logits that each note sounds, (batch, time, 84), sorted as in ``order``.
        """
        views, levels, heard = note_views(notes)
        shifted = self.patterns.unfold(2, _NOTES, 1).index_select(2, _NOTES - 1 - self.order)
        patterns = torch.einsum("kvpon->pkovn", shifted.unflatten(2, (12, _OCTAVES)))
        read = functools.partial(
            self._read,
            patterns=patterns.reshape(-1, 2 * _NOTES).to(views.dtype),
            thresholds=self._by_register(self.thresholds, views.dtype),
            bias=self._by_register(self.sounding_bias, views.dtype),
            fold=self._by_register(self.fold, views.dtype),
        )
        return in_blocks(read, 512, views, levels @ self.levels.T.to(levels.dtype), heard)

    def _by_register(self, knots: Tensor, dtype: torch.dtype) -> Tensor:
        """(..., knots) to the value at each note, (p, ..., o)."""
        return torch.einsum("...r,rpo->p...o", knots, self.registers).to(dtype).contiguous()

    def _read(
        self,
        views: Tensor,
        levels: Tensor,
        heard: Tensor,
        *,
        patterns: Tensor,
        thresholds: Tensor,
        bias: Tensor,
        fold: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The two results of ``forward`` for one block. ``t`` counts the steps of all its songs."""
        maps = torch.addmm(thresholds.view(-1, 1), patterns, views.flatten(0, 1).T).relu_()
        maps = maps.view(*thresholds.shape, -1)
        logits = torch.einsum("pk,pkot->pot", self.sounding.to(maps.dtype).expand(12, -1), maps)
        logits = logits + bias.mT
        bounded = logits.clamp(-15, 15)
        # The lowest note sounds, and none under it does.
        silent = self.at_or_below.to(maps.dtype) @ nn.functional.softplus(bounded).flatten(0, 1)
        lowest = (bounded - silent.view_as(bounded)).clamp_min(-20).exp()
        found = 5 * torch.stack([bounded.sigmoid(), lowest], 1)
        folded = torch.einsum("pcko,pkot->pct", fold[:, :, :-2], maps)
        folded = folded + torch.einsum("pcko,pkot->pct", fold[:, :, -2:], found)
        features = (contrast(folded, 0) + levels.flatten(0, 1).T).tanh() * (2 * heard.flatten())
        features = torch.einsum("pct->tcp", features)
        logits = torch.einsum("pot->tpo", logits).flatten(1)
        return features.unflatten(0, views.shape[:2]), logits.unflatten(0, views.shape[:2])
