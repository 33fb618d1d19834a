"""Keeping one huge sample from setting the level and the tuning of a whole song."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.core.tensors import TINY, zero_padding

#: The most that spikes may cover: so many frames, which is more than any window, or a 20th.
_FEWEST_FRAMES, _SHARE = 12, 20
#: A spike is so many times the rest of the song, and is brought down to so many times.
_SPIKE, _CEILING = 30.0, 2.0


def spike_gains(peaks: Tensor, lengths: Tensor) -> Tensor:
    """From each frame's (batch, time, 1) peak amplitude to the gain that takes spikes down.

    A spike passes full scale, so the gains of audio from -1 to 1 are all 1.
    """
    peaks = zero_padding(peaks.detach(), lengths)
    ranked = peaks.sort(1, descending=True).values
    rank = torch.minimum((lengths // _SHARE).clamp_min(_FEWEST_FRAMES), lengths - 1).clamp_min(0)
    rest = ranked.gather(1, rank.view(-1, 1, 1)).clamp_min(1e-4)
    spiked = peaks.amax(1, keepdim=True) > (_SPIKE * rest).clamp_min(1)
    return torch.where(spiked, (_CEILING * rest / (peaks + TINY)).clamp_max(1), 1)
