"""A small network from treble and bass chroma to chords, the same under transposition."""

from __future__ import annotations

from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor, nn

from torchchord.chords.labels import QUALITIES
from torchchord.chords.vocabulary import chords_of, nearest, vocabulary_labels
from torchchord.errors import UsageError
from torchchord.scoring.equivariant import PitchConv, circulant
from torchchord.steps import Scored, Wanted
from torchchord.tensors import (
    TINY,
    check_floats,
    checked_lengths,
    full_precision,
    hold,
    runs_in_cache,
    valid_mask,
    zero_padding,
)

#: Frames to each side (15 s) of the running mean that tells the network the key.
_CONTEXT = 160
_BLOCK = 1024


@full_precision
def network_inputs(chroma: Tensor, lengths: Tensor) -> Tensor:
    """(batch, time, 24) to (batch, time, 6, 12): compressed, peak-scaled and long-term chroma."""
    compressed = zero_padding(chroma, lengths).clamp_min(0).log1p()
    halves = compressed.unflatten(2, (2, 12))
    scaled = (halves / (halves.amax(3, keepdim=True) + 0.1)).square()
    real = valid_mask(lengths, chroma.shape[1])[..., None].to(chroma.dtype)
    sums = torch.cat([scaled.flatten(2), real], 2).cumsum(1)
    sums = torch.cat([0 * sums[:, :1].expand(-1, _CONTEXT + 1, -1), sums], 1)
    sums = torch.cat([sums, sums[:, -1:].expand(-1, _CONTEXT, -1)], 1)
    window = sums[:, 2 * _CONTEXT + 1 :] - sums[:, : -2 * _CONTEXT - 1]
    context = (window[..., :24] / window[..., 24:].clamp_min(1)).unflatten(2, (2, 12))
    views = torch.cat([2 * halves, 3 * scaled, 6 * context], 2)
    # What all pitch classes share would otherwise swamp the differences between them.
    return (views - 0.8 * views.mean(3, keepdim=True)) * real[..., None]


def merging_matrix(labels: tuple[str, ...]) -> Tensor:
    """(169, labels): which label takes the probability of each chord that the network knows."""
    for label, chord in zip(labels, chords_of(labels), strict=False):
        if chord.tones not in QUALITIES.values():
            raise UsageError(
                f"the network does not know {label}; it knows {', '.join(QUALITIES)}. "
                "The template methods, such as prior-hmm, serve any chord"
            )
    known = vocabulary_labels("full")
    matrix = torch.zeros(len(known), len(labels))
    for row, label in enumerate(known):
        for column in (columns := nearest(label, labels)):
            matrix[row, column] = 1 / len(columns)
    return matrix


class ChordNetwork(nn.Module):
    """Residual dilated convolutions over NNLS chroma with a hop of 93 ms. It starts untrained.

    Args:
        vocabulary: the labels to score. The weights are the same for every vocabulary.
        channels: features per pitch class.
        dilations: of each residual layer, in frames.
    """

    merge: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        channels: int = 24,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 3, 1),
    ) -> None:
        super().__init__()
        self.entry = PitchConv(6, channels, taps=3)
        self.layers = nn.ModuleList(PitchConv(channels, channels, 3, d) for d in dilations)
        self.mixers = nn.Parameter(
            0.3 * torch.randn(len(dilations), channels, channels) / channels**0.5
        )
        self.exit = PitchConv(channels, len(QUALITIES) + 2, taps=1)
        self.radius = 1 + sum(dilations)
        hold(self, "merge", merging_matrix(vocabulary_labels(vocabulary)))

    def forward(self, chroma: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, time, 24) chroma to (batch, time, labels) log-probabilities, ``N`` last."""
        return self.chords_and_bass(chroma, lengths)[0]

    def offer(self, chroma: Tensor, lengths: Tensor | None, wanted: Wanted) -> Scored | None:
        """The bass note's probabilities too, if they are wanted."""
        if not wanted.bass:
            return None
        scores, logits = self.chords_and_bass(chroma, lengths)
        return Scored(scores, logits.softmax(2))

    def chords_and_bass(
        self, chroma: Tensor, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The chords' log-probabilities, and (batch, time, 12) logits of the bass note."""
        check_floats(chroma, "chroma", "batch", "time", "24")
        if chroma.shape[2] != 24:
            raise UsageError(
                "the network needs 24 values per frame, treble and bass NNLS chroma, "
                f"not {chroma.shape[2]}"
            )
        outputs = self._outputs(network_inputs(chroma, checked_lengths(lengths, chroma)))
        return outputs[..., :-12], outputs[..., -12:]

    def _outputs(self, inputs: Tensor) -> Tensor:
        """(batch, time, 6, 12) to (batch, time, labels + 12).

        The songs are laid end to end with silence between them, and convolved as one.
        """
        batch, time, radius = len(inputs), inputs.shape[1], self.radius
        line = nn.functional.pad(inputs.permute(3, 2, 0, 1), (0, radius)).flatten(2)
        line = nn.functional.pad(line, (radius, radius))
        outputs = self._in_fourier_basis(line) if line.is_cpu else self._directly(line)
        return outputs.unflatten(0, (batch, -1))[:, :time]

    def _directly(self, line: Tensor) -> Tensor:
        convolve, dtype = nn.functional.conv1d, line.dtype
        layers = cast(list[PitchConv], list(self.layers))
        [entry], [exit_] = circulant([self.entry], dtype), circulant([self.exit], dtype)
        mixers = self.mixers.to(dtype).repeat(1, 12, 1)[..., None].unbind(0)
        hidden = convolve(line.reshape(1, -1, line.shape[2]), *entry)
        for layer, weights, mixer in zip(layers, circulant(layers, dtype), mixers, strict=True):
            update = convolve(hidden, *weights, dilation=layer.dilation).relu_()
            hidden = hidden[..., layer.radius : -layer.radius] + convolve(update, mixer, groups=12)
        return _read_out(convolve(hidden, *exit_).view(12, -1, hidden.shape[2]), self.merge)

    def _in_fourier_basis(self, line: Tensor) -> Tensor:
        convolutions = cast(list[PitchConv], [self.entry, *self.layers, self.exit])
        kernels, margin = [conv.kernels(line.dtype) for conv in convolutions], 2 * self.radius
        total = line.shape[2] - margin
        size = _BLOCK if runs_in_cache(line) else total
        blocks = [
            _read_out(self._convolve(line[..., at : at + size + margin], kernels), self.merge)
            for at in range(0, total, size)
        ]
        return torch.cat(blocks)

    def _convolve(self, inputs: Tensor, kernels: list[Tensor]) -> Tensor:
        hidden = self.entry(inputs, kernels[0])
        for layer, kernel, mixer in zip(self.layers, kernels[1:], self.mixers, strict=False):
            update = layer(hidden, kernel).relu_()
            cut = (hidden.shape[2] - update.shape[2]) // 2
            hidden = torch.baddbmm(
                hidden[..., cut:-cut], mixer.to(hidden.dtype).expand(12, -1, -1), update
            )
        return self.exit(hidden, kernels[-1])


@full_precision
def _read_out(logits: Tensor, merge: Tensor) -> Tensor:
    """(12, qualities + 2, time) to (time, labels + 12): log-probabilities, then bass logits."""
    chords = torch.cat([logits[:, :-2].transpose(0, 1).flatten(0, 1), logits[:, -1].mean(0, True)])
    # The floor keeps the exponentials clear of denormal numbers, which a CPU multiplies slowly.
    weights = (chords - chords.detach().amax(0)).clamp_min(-50).exp()
    shares = merge.T.to(weights.dtype) @ weights
    return torch.cat([(shares / shares.sum(0)).clamp_min(TINY).log(), logits[:, -2]]).T
