"""Small random changes to the network's input, so that it learns more from a few songs."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.frames import Frames
from torchchord.tensors import moved, take_frames
from torchchord.training.targets import IGNORE

#: The most by which the tempo changes, as a logarithm, and the deviation of each value's log-gain.
_TEMPO, _COLOUR = 0.2, 0.15
#: The greatest share of another song that is blended in.
_STRANGER = 0.3


def augmented(frames: Frames, targets: Tensor, generator: torch.Generator) -> tuple[Frames, Tensor]:
    """Each song at another tempo, through an equaliser, and with a batch mate in the background."""
    (batch, time), device = targets.shape, targets.device

    def uniform(*shape: int) -> Tensor:
        return moved(torch.rand(batch, *shape, generator=generator), device)

    speed = (_TEMPO * (2 * uniform(1) - 1)).exp()
    places = (speed * torch.arange(time, device=device) + 2 * uniform(1)).long()
    lengths = (places < frames.lengths[:, None]).sum(1)
    places, share = places.clamp_max(time - 1), _STRANGER * uniform(1, 1) ** 2

    def changed(values: Tensor) -> Tensor:
        own = take_frames(values.flatten(2), places)
        gains = (_COLOUR * 12**0.5 * (uniform(1, own.shape[2]) - 0.5)).exp()
        return (torch.lerp(own, own.roll(1, 0), share) * gains).view_as(values)

    result = Frames.from_hop(changed(frames.values), lengths, hop=frames.hop)
    result = result.with_notes(None if frames.notes is None else changed(frames.notes))
    return result, torch.where(result.mask, targets.gather(1, places), IGNORE)
