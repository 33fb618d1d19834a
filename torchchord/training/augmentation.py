"""Random changes to the network's input, so that it learns more from a few songs.

Other tempi, equalisers and transpositions gain nothing: the shipped weights have seen those.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.core.frames import Frames
from torchchord.core.tensors import moved

#: The share of passages, of so many frames, that come from another song.
_SPLICED, _PASSAGE = 0.3, 32
#: The share of songs whose notes are hidden.
_HIDDEN = 0.5


def augmented(frames: Frames, targets: Tensor, generator: torch.Generator) -> tuple[Frames, Tensor]:
    """With passages of a batch mate, so that none is learnt by heart, and often without notes."""
    (batch, time), device = targets.shape, targets.device
    draws = moved(torch.rand(batch, time // _PASSAGE + 2, generator=generator), device)
    chosen = draws[:, 1:].repeat_interleave(_PASSAGE, 1)[:, :time] < _SPLICED
    chosen = chosen & frames.mask & frames.mask.roll(1, 0)

    def spliced(values: Tensor) -> Tensor:
        from_other = chosen.view(batch, time, *[1] * (values.ndim - 2))
        return torch.where(from_other, values.roll(1, 0), values)

    shown = (draws[:, 0] >= _HIDDEN).view(-1, 1, 1, 1)
    notes = None if frames.notes is None else spliced(frames.notes) * shown
    return frames.with_values(spliced(frames.values)).with_notes(notes), spliced(targets)
