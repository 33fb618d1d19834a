"""The beat network's training data: crops of clips, each changed a little, and their targets."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchchord.core.tensors import take_frames, valid_mask
from torchchord.features.onsets import BANDS
from torchchord.music.beats.inputs import HARMONY, beat_inputs

CROP = 1024


class Crops(NamedTuple):
    """(batch, steps, ...) but for ``lengths``."""

    inputs: Tensor
    lengths: Tensor
    #: From 0 to 1: how near the nearest beat is.
    beat: Tensor
    #: Of that beat: 1 if it starts a bar, or -1 if that is not known.
    first: Tensor
    #: Of the beat that is under way: whether there is one, its steps, and its metre's index.
    pulse: Tensor
    period: Tensor
    metre: Tensor


def _chance(share: float, count: int) -> Tensor:
    return torch.rand(count, 1, 1) < share


def _coloured(power: Tensor, stranger: Tensor) -> Tensor:
    """Through an equaliser and a compressor, beside another clip, and with fewer bands."""
    count, steps, _ = power.shape
    power = power / (power.mean((1, 2), keepdim=True) + 1e-12)
    stranger = stranger / (stranger.mean((1, 2), keepdim=True) + 1e-12)
    power = power + stranger * _chance(0.15, count) * 10 ** (-3 + 1.8 * torch.rand(count, 1, 1))
    curve = interpolate(torch.randn(count, 1, 5), BANDS, mode="linear") * torch.rand(count, 1, 1)
    tilt = torch.linspace(0, 1, BANDS) * 1.5 * torch.randn(count, 1, 1)
    swell = interpolate(torch.randn(count, 1, 8), steps, mode="linear").mT * _chance(0.3, count)
    flutter = 0.5 * torch.rand(count, 1, 1) ** 2 * torch.randn_like(power)
    power = (power * (1.5 * curve + tilt + swell + flutter).exp()) ** (
        1.1 - 0.3 * torch.rand(count, 1, 1)
    )
    top = torch.where(_chance(0.3, count), torch.randint(10, BANDS, (count, 1, 1)), BANDS)
    # Chroma from a file comes with no sound at all.
    return power * (torch.arange(BANDS) < top) * ~_chance(0.03, count)


def _blurred(harmony: Tensor) -> Tensor:
    """Real chords are heard less surely, and some front ends have no bass."""
    count, steps, _ = harmony.shape
    late = torch.arange(steps) + torch.randint(-2, 3, (count, 1))
    harmony = take_frames(harmony, late.clamp(0, steps - 1))
    stranger = harmony.roll(1, 0) * 0.5 * torch.rand(count, 1, 1) * _chance(0.3, count)
    gains = (0.25 * torch.randn(count, 1, HARMONY)).exp() * (torch.rand(count, 1, HARMONY) > 0.04)
    return torch.maximum(harmony, stranger) * gains


class Clips:
    def __init__(self, shards: list[Path]) -> None:
        parts = zip(*map(torch.load, shards), strict=True)
        self.power, self.harmony, self.beats = (torch.cat(part) for part in parts)

    def draw(self, count: int) -> Crops:
        """Each at a tempo of its own. Many start or end with their clip, and some are short."""
        clips, size = torch.randint(len(self.beats), (count,)), self.power.shape[1]
        speed = (0.08 * (2 * torch.rand(count, 1) - 1)).exp()
        first = (2 * torch.rand(count, 1) - 0.7).clamp(0, 1) * (size - 2 - speed * CROP)
        places = first + speed * torch.arange(CROP)
        short = torch.randint(CROP // 6, CROP, (count,))
        lengths = torch.where(torch.rand(count) < 0.15, short, CROP)

        def read(values: Tensor) -> Tensor:
            below, above = (take_frames(values, places.long() + up).float() for up in (0, 1))
            return torch.lerp(below, above, places.frac()[..., None])

        power = read(self.power[clips].float().sqrt()).square()
        power = _coloured(power, power.roll(1, 0)) * valid_mask(lengths, CROP)[..., None]
        inputs = beat_inputs(power, _blurred(read(self.harmony[clips])))
        return Crops(inputs, lengths, *_targets(self.beats[clips], places, speed))


def _targets(beats: Tensor, places: Tensor, speed: Tensor) -> tuple[Tensor, ...]:
    following = torch.searchsorted(beats[..., 0].contiguous(), places).clamp_max(beats.shape[1] - 1)
    before, after = (
        take_frames(beats, index) for index in ((following - 1).clamp_min(0), following)
    )
    since, until = ((places - side[..., 0]).abs() for side in (before, after))
    first = torch.where(since < until, before[..., 2], after[..., 2])
    beat = (-0.5 * (torch.minimum(since, until) / 1.1).square().clamp_max(50)).exp()
    pulse = (places >= before[..., 0] - 1) & (places < before[..., 1] + 0.01)
    period = ((before[..., 1] - before[..., 0]) / speed).clamp(1, 99)
    return beat, first.clamp_max(1), pulse, period, before[..., 3].clamp(0, 2).long()
