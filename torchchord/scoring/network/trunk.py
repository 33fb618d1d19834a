"""What the networks share: views of chroma, and convolutions that commute with transposing."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.core.errors import UsageError
from torchchord.core.initialisation import randn
from torchchord.core.pickling import RebuiltModule
from torchchord.core.steps import Scored, ScoringStep, Wanted
from torchchord.core.tensors import check_floats, checked_lengths, full_precision, valid_mask
from torchchord.kernels import in_torch
from torchchord.kernels.blocks import Result, with_margins
from torchchord.kernels.operator import on_cpu, operator

#: Frames to each side (15 s) of the running mean that tells the network the key.
_CONTEXT = 160
#: The steps in a block. With a power of two, rows would compete for the same lines of the cache.
_CACHED_STEPS = 1004


class ChromaViews(NamedTuple):
    """Each is (batch, time, 2, 12), treble then bass, and zero on padding."""

    compressed: Tensor
    peak_scaled: Tensor
    #: The running mean of ``peak_scaled``.
    long_term: Tensor


def contrast(values: Tensor, axis: int = -1) -> Tensor:
    """Subtract most of the mean, which would swamp the differences between pitch classes."""
    return values.sub(values.mean(axis, keepdim=True), alpha=0.8)


def _running_sum(values: Tensor) -> Tensor:
    sums = nn.functional.pad(values, (0, 0, 0, 0, _CONTEXT + 1, _CONTEXT)).cumsum(1)
    return sums[:, 2 * _CONTEXT + 1 :] - sums[:, : -2 * _CONTEXT - 1]


@full_precision
def chroma_views(chroma: Tensor, lengths: Tensor | None) -> ChromaViews:
    """The three views of (batch, time, 24) chroma that the networks read."""
    check_floats(chroma, "chroma", "batch", "time", "24")
    if chroma.shape[2] != 24:
        raise UsageError(
            "the network needs 24 values per frame, treble and bass NNLS chroma, "
            f"not {chroma.shape[2]}"
        )
    real = valid_mask(checked_lengths(lengths, chroma), chroma.shape[1])[..., None, None]
    compressed = torch.where(real, chroma.unflatten(2, (2, 12)), 0).clamp_min(0).log1p()
    scaled = (compressed / (compressed.amax(3, keepdim=True) + 0.1)).square()
    mean = _running_sum(scaled) * (real / _running_sum(real.to(scaled.dtype)).clamp_min(1))
    return ChromaViews(contrast(2 * compressed), contrast(3 * scaled), contrast(6 * mean))


@operator("network.pitch_convolution")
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
        self.weight = nn.Parameter(randn(taps, 12, outputs, inputs) / scale)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        out = pitch_convolution(values, self.weight.to(values.dtype), self.dilation)
        return out.add_(self.bias.to(out.dtype))


class Trunk(ScoringStep, RebuiltModule):
    """The layers between a network's inputs and its logits."""

    chords_and_bass: Callable[..., tuple[Tensor, Tensor]]

    def __init__(
        self, inputs: int, channels: int, dilations: tuple[int, ...], outputs: int
    ) -> None:
        super().__init__()
        self.entry = PitchConv(inputs, channels, taps=3)
        self.layers = nn.ModuleList(PitchConv(channels, channels, 3, d) for d in dilations)
        mixers = 0.3 * randn(len(dilations), channels, channels) / channels**0.5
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
        """Apply ``read_out`` to each step's logits. Each song is padded with silence first."""
        return with_margins(
            lambda part: read_out(self._logits(part)), _CACHED_STEPS, inputs, self.radius
        )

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
