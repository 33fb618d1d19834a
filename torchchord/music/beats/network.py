"""The network that hears beats, after Davies and Böck (2019): dilated convolutions over time."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.core.initialisation import randn
from torchchord.core.tensors import valid_mask, widen
from torchchord.music.beats.inputs import INPUTS

#: Beats to a bar. A bar of two has dotted beats, as in 6/8.
METRES = (4, 3, 2)
#: The range of beat periods in steps of 23 ms, and the number of log-spaced classes in it.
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
    """Where a period lies among the ``PERIODS``, from 0, and not rounded."""
    return (steps / SHORTEST).log() * ((PERIODS - 1) / math.log(LONGEST / SHORTEST))


class _Convolution(nn.Module):
    def __init__(
        self, inputs: int, outputs: int, taps: int = 1, dilation: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.dilation = dilation
        self.weight = nn.Parameter(gain * randn(taps, outputs, inputs) / (taps * inputs) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, values: Tensor) -> Tensor:
        """(batch, time, inputs) to (batch, time, outputs). A CPU is fastest with channels last."""
        weight, bias = self.weight.to(values), self.bias.to(values)
        if len(weight) == 1:
            return nn.functional.linear(values, weight[0], bias)
        kernel, reach = torch.einsum("koi->oik", weight), len(weight) // 2 * self.dilation
        rows = values.mT[:, :, None], kernel[:, :, None]
        return nn.functional.conv2d(*rows, bias, 1, (0, reach), (1, self.dilation)).squeeze(2).mT


class BeatNetwork(nn.Module):
    """Residual layers that together see 11 s to each side. It starts untrained."""

    def __init__(
        self,
        channels: int = 40,
        dilations: tuple[int, ...] = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 4),
    ) -> None:
        super().__init__()
        self.entry = _Convolution(INPUTS, channels, taps=3)
        self.layers = nn.ModuleList(_Convolution(channels, channels, 5, d) for d in dilations)
        self.mixers = nn.ModuleList(_Convolution(channels, channels, gain=0.3) for _ in dilations)
        self.exit = _Convolution(channels, 3 + len(METRES) + PERIODS, gain=0.3)

    def forward(self, inputs: Tensor, lengths: Tensor) -> Activations:
        """The inputs are (batch, steps, INPUTS). No layer sees a song's padding."""
        real = valid_mask(lengths, inputs.shape[1])[..., None].to(inputs.dtype)
        hidden = self.entry(inputs * real).relu() * real
        for layer, mixer in zip(self.layers, self.mixers, strict=True):
            hidden = hidden.addcmul(mixer(layer(hidden).relu()), real)
        logits, metre, period = widen(self.exit(hidden)).split([3, len(METRES), PERIODS], 2)
        beat, downbeat, pulse = logits.unbind(2)
        return Activations(beat, downbeat, pulse, metre.log_softmax(2), period.log_softmax(2))
