"""The network that hears beats, after Davies and Böck (2019): dilated convolutions over time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.core.initialisation import randn
from torchchord.core.tensors import framed, leading, unrolled, valid_mask, widen
from torchchord.music.beats.inputs import INPUTS

#: The numbers of beats that a bar can have. In a bar of two, each beat is dotted, as in 6/8.
METRES = (4, 3, 2)
#: A beat lasts from SHORTEST to LONGEST steps of 23 ms. That range has PERIODS log-spaced classes.
SHORTEST, LONGEST, PERIODS = 11, 53, 24


class Activations(NamedTuple):
    """The network's outputs. The logits are (batch, steps), and the others have one more axis.

    Attributes:
        beat: the logit that a beat falls here.
        downbeat: the logit that such a beat starts a bar.
        pulse: the logit that the music has a beat at all around here.
        metre: log-probabilities of the ``METRES``.
        period: log-probabilities of the ``PERIODS``.
    """

    beat: Tensor
    downbeat: Tensor
    pulse: Tensor
    metre: Tensor
    period: Tensor


def period_class(steps: Tensor) -> Tensor:
    """A beat's length in steps, as a fractional class from 0 to ``PERIODS - 1``."""
    return (steps / SHORTEST).log() * ((PERIODS - 1) / math.log(LONGEST / SHORTEST))


def _leaky(values: Tensor) -> Tensor:
    """With a plain ReLU, most channels of the first layers die in training."""
    return nn.functional.leaky_relu(values, 0.1, inplace=True)


class _Convolution(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, taps: int = 1, dilation: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.dilation = dilation
        self.weight = nn.Parameter(gain * randn(taps, outputs, inputs) / (taps * inputs) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, values: Tensor) -> Tensor:
        """(batch, time, inputs) to (batch, time, outputs)."""
        weight, bias = self.weight.to(values), self.bias.to(values)
        if len(weight) == 1:
            return torch.baddbmm(bias, values, weight.mT.expand(values.shape[0], -1, -1))
        kernel, reach = torch.einsum("koi->oik", weight), len(weight) // 2 * self.dilation
        # conv2d keeps the channels last in memory, which is fastest on a CPU.
        images = values.mT[:, :, None], kernel[:, :, None]
        return nn.functional.conv2d(*images, bias, 1, (0, reach), (1, self.dilation)).squeeze(2).mT


class _Residual(nn.Module):
    """Residual layers of dilated convolutions. ``real`` is 1 on a song and 0 on its padding."""

    def __init__(self, channels: int, dilations: Sequence[int]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(_Convolution(channels, channels, 5, d) for d in dilations)
        self.mixers = nn.ModuleList(_Convolution(channels, channels, gain=0.3) for _ in dilations)

    def forward(self, hidden: Tensor, real: Tensor) -> Tensor:
        for layer, mixer in zip(self.layers, self.mixers, strict=True):
            hidden = hidden.addcmul(mixer(_leaky(layer(hidden))), real)
        return hidden


class Level(NamedTuple):
    """The size of one level of the network. Each level runs at half the rate of the one before."""

    channels: int
    #: The dilations of the layers before the slower levels, and of the layers after them.
    before: tuple[int, ...]
    after: tuple[int, ...] = ()


class _UNet(nn.Module):
    """Runs the first level, and the slower levels between its ``before`` and ``after`` layers."""

    def __init__(self, levels: Sequence[Level]) -> None:
        super().__init__()
        (channels, before, after), *slower = levels
        self.before, self.after = _Residual(channels, before), _Residual(channels, after)
        self.slower = _UNet(slower) if slower else None
        if slower:
            self.down = _Convolution(2 * channels, slower[0].channels)
            self.up = _Convolution(slower[0].channels, 2 * channels, gain=0.3)

    def forward(self, hidden: Tensor, real: Tensor) -> Tensor:
        hidden = self.before(hidden, real)
        if self.slower is not None:
            steps, real_pairs = hidden.shape[1], real[:, ::2]
            pairs = framed(nn.functional.pad(hidden, (0, 0, 0, 1)), 0, 2, 2, (steps + 1) // 2)
            context = self.up(self.slower(self.down(pairs.flatten(2)) * real_pairs, real_pairs))
            hidden = hidden.addcmul(leading(unrolled(context.unflatten(2, (2, -1))), steps), real)
        return self.after(hidden, real)


_LEVELS = (Level(32, (1,), (1,)), Level(48, (1, 3), (2,)), Level(48, (2, 3, 5, 8, 13, 21)))


class BeatNetwork(nn.Module):
    """A U-Net over time that sees 10 s to each side. It starts untrained."""

    def __init__(self, levels: Sequence[Level] = _LEVELS) -> None:
        super().__init__()
        channels = levels[0].channels
        self.entry = _Convolution(INPUTS, channels, taps=3)
        self.trunk = _UNet(levels)
        self.exit = _Convolution(channels, 3 + len(METRES) + PERIODS, gain=0.3)

    def forward(self, inputs: Tensor, lengths: Tensor) -> Activations:
        """The inputs are (batch, steps, INPUTS). No layer sees a song's padding."""
        real = valid_mask(lengths, inputs.shape[1])[..., None].to(inputs.dtype)
        hidden = self.trunk(_leaky(self.entry(inputs * real)) * real, real)
        logits, metre, period = widen(self.exit(hidden)).split([3, len(METRES), PERIODS], 2)
        beat, downbeat, pulse = logits.unbind(2)
        return Activations(beat, downbeat, pulse, metre.log_softmax(2), period.log_softmax(2))
