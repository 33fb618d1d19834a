"""What the networks share: residual dilated convolutions that commute with transposing."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchchord.core.steps import Scored, ScoringStep, Wanted
from torchchord.kernels import in_torch
from torchchord.kernels.blocks import Result, with_margins
from torchchord.kernels.operator import on_cpu


@on_cpu(in_torch.pitch_convolution)
def pitch_convolution(values: Tensor, weight: Tensor, dilation: int) -> Tensor:
    """``out[p, t] = sum over k, q of weight[k, q] @ values[p - q mod 12, t + k dilation]``.

    ``values`` are (batch, pitch class, inputs, time) and ``weight`` (taps, 12, outputs, inputs).
    """
    circle = torch.einsum("bpit->bipt", torch.cat([values[:, 1:], values], 1))
    kernel = torch.einsum("kqoi->oiqk", weight.flip(1))
    return torch.einsum("bopt->bpot", nn.functional.conv2d(circle, kernel, dilation=(1, dilation)))


class PitchConv(nn.Module):
    """Convolves over time and around the circle of pitch classes. Time is not padded."""

    def __init__(self, inputs: int, outputs: int, taps: int, dilation: int = 1) -> None:
        super().__init__()
        self.dilation = dilation
        scale = math.sqrt(12 * taps * inputs)
        self.weight = nn.Parameter(torch.randn(taps, 12, outputs, inputs) / scale)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        out = pitch_convolution(values, self.weight.to(values.dtype), self.dilation)
        return out.add_(self.bias.to(out.dtype))


class Trunk(ScoringStep):
    """The layers between a network's inputs and its logits."""

    chords_and_bass: Callable[..., tuple[Tensor, Tensor]]

    def __init__(
        self, inputs: int, channels: int, dilations: tuple[int, ...], outputs: int
    ) -> None:
        super().__init__()
        self.entry = PitchConv(inputs, channels, taps=3)
        self.layers = nn.ModuleList(PitchConv(channels, channels, 3, d) for d in dilations)
        mixers = 0.3 * torch.randn(len(dilations), channels, channels) / channels**0.5
        self.mixers = nn.Parameter(mixers)
        self.exit = PitchConv(channels, outputs, taps=1)
        self.dilations = dilations
        self.radius = 1 + sum(dilations)

    def forward(
        self,
        chroma: Tensor,
        lengths: Tensor | None = None,
        notes: Tensor | None = None,
        *,
        wanted: Wanted | None = None,
    ) -> Tensor | Scored:
        """(batch, time, 24) chroma to (batch, time, labels) log-probabilities, ``N`` last."""
        scores, bass = self.chords_and_bass(chroma, lengths, notes)
        return Scored(scores, bass.softmax(2)) if wanted and wanted.bass else scores

    def _outputs(self, inputs: Tensor, read_out: Callable[[Tensor], Result]) -> Result:
        """The ``read_out`` of each step's logits, with silence around each song."""
        return with_margins(lambda part: read_out(self._logits(part)), 1024, inputs, self.radius)

    def _hidden(self, inputs: Tensor) -> Tensor:
        """(batch, time + 2 radius, inputs, 12) to (batch, 12, channels, time)."""
        hidden = self.entry(torch.einsum("btcp->bpct", inputs))
        for layer, mixer, cut in zip(self.layers, self.mixers, self.dilations, strict=True):
            update = mixer.to(hidden.dtype) @ layer(hidden).relu_()
            hidden = update.add_(hidden[..., cut:-cut])
        return hidden

    def _logits(self, inputs: Tensor) -> Tensor:
        """(batch, time + 2 radius, inputs, 12) to (batch, time, outputs, 12)."""
        return torch.einsum("bpct->btcp", self.exit(self._hidden(inputs)))


def chord_logits(qualities: Tensor, no_chord: Tensor) -> Tensor:
    """(..., qualities, 12 roots) and each root's (..., 12) vote for ``N`` to (..., chords + 1)."""
    return torch.cat([qualities.flatten(-2), no_chord.mean(-1, keepdim=True)], -1)
