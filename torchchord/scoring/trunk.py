"""What the networks share: residual dilated convolutions that commute with transposing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import cast

import torch
from torch import Tensor, nn

from torchchord.errors import UsageError
from torchchord.scoring.equivariant import PitchConv, circulant
from torchchord.tensors import check_floats, full_precision, runs_in_cache, valid_mask

#: Frames to each side (15 s) of the running mean that tells the network the key.
_CONTEXT = 160
_BLOCK = 1024


def check_chroma(chroma: Tensor) -> None:
    check_floats(chroma, "chroma", "batch", "time", "24")
    if chroma.shape[2] != 24:
        raise UsageError(
            "the network needs 24 values per frame, treble and bass NNLS chroma, "
            f"not {chroma.shape[2]}"
        )


@full_precision
def chroma_views(chroma: Tensor, lengths: Tensor) -> Tensor:
    """(batch, time, 24) to (batch, time, 6, 12): compressed, peak-scaled and long-term chroma."""
    real = valid_mask(lengths, chroma.shape[1])[..., None, None]
    halves = torch.where(real, chroma.unflatten(2, (2, 12)), 0).clamp_min(0).log1p()
    scaled = (halves / (halves.amax(3, keepdim=True) + 0.1)).square()
    counted = torch.cat([scaled, real.expand_as(scaled[..., :1])], 3)
    sums = nn.functional.pad(counted, (0, 0, 0, 0, _CONTEXT + 1, _CONTEXT)).cumsum(1)
    total, count = (sums[:, 2 * _CONTEXT + 1 :] - sums[:, : -2 * _CONTEXT - 1]).split(12, 3)
    views = torch.cat([2 * halves, 3 * scaled, total * (6 * real / count.clamp_min(1))], 2)
    # What all pitch classes share would otherwise swamp the differences between them.
    return views.sub(views.mean(3, keepdim=True), alpha=0.8)


class Trunk(nn.Module):
    """Layers over (12 pitch classes, channels, time). A network adds its inputs and read-out."""

    def __init__(
        self, inputs: int, channels: int, dilations: tuple[int, ...], outputs: int
    ) -> None:
        super().__init__()
        self.entry = PitchConv(inputs, channels, taps=3)
        self.layers = nn.ModuleList(PitchConv(channels, channels, 3, d) for d in dilations)
        self.mixers = nn.Parameter(
            0.3 * torch.randn(len(dilations), channels, channels) / channels**0.5
        )
        self.exit = PitchConv(channels, outputs, taps=1)
        self.radius = 1 + sum(dilations)

    def _outputs(self, inputs: Tensor, read_out: Callable[[Tensor], Tensor]) -> Tensor:
        """(12, inputs, batch, time) to (batch, time, ...).

        The songs are laid end to end with silence between them, and convolved as one.
        ``read_out`` takes (12, outputs, time) logits to (time, ...).
        """
        batch, time, radius = *inputs.shape[2:], self.radius
        line = nn.functional.pad(inputs, (0, radius)).flatten(2)
        line = nn.functional.pad(line, (radius, radius))
        return self._along(line, read_out).unflatten(0, (batch, time + radius))[:, :time]

    def _along(self, line: Tensor, read_out: Callable[[Tensor], Tensor]) -> Tensor:
        """(12, inputs, time) to (time less the radius at both ends, ...)."""
        blocks = self._in_fourier_basis(line) if line.is_cpu else [self._directly(line)]
        return torch.cat([*map(read_out, blocks)])

    def _directly(self, line: Tensor) -> Tensor:
        convolve, dtype = nn.functional.conv1d, line.dtype
        layers = cast(list[PitchConv], list(self.layers))
        [entry], [exit_] = circulant([self.entry], dtype), circulant([self.exit], dtype)
        mixers = self.mixers.to(dtype).repeat(1, 12, 1)[..., None].unbind(0)
        hidden = convolve(line.reshape(1, -1, line.shape[2]), *entry)
        for layer, weights, mixer in zip(layers, circulant(layers, dtype), mixers, strict=True):
            update = convolve(hidden, *weights, dilation=layer.dilation).relu_()
            hidden = hidden[..., layer.radius : -layer.radius] + convolve(update, mixer, groups=12)
        return convolve(hidden, *exit_).view(12, -1, hidden.shape[2])

    def _in_fourier_basis(self, line: Tensor) -> Iterator[Tensor]:
        convolutions = cast(list[PitchConv], [self.entry, *self.layers, self.exit])
        kernels, margin = [conv.kernels(line.dtype) for conv in convolutions], 2 * self.radius
        if not runs_in_cache(line):
            yield self._convolve(line, kernels)
            return
        for at in range(0, line.shape[2] - margin, _BLOCK):
            yield self._convolve(line[..., at : at + _BLOCK + margin], kernels)

    def _convolve(self, inputs: Tensor, kernels: list[Tensor]) -> Tensor:
        hidden = self.entry(inputs, kernels[0])
        for layer, kernel, mixer in zip(self.layers, kernels[1:], self.mixers, strict=False):
            update = layer(hidden, kernel).relu_()
            cut = (hidden.shape[2] - update.shape[2]) // 2
            hidden = torch.baddbmm(
                hidden[..., cut:-cut], mixer.to(hidden.dtype).expand(12, -1, -1), update
            )
        return self.exit(hidden, kernels[-1])


def relative_weights(logits: Tensor) -> Tensor:
    """The exponentials of (states, time) logits, as a share of each frame's best."""
    # The floor keeps the exponentials clear of denormal numbers, which a CPU multiplies slowly.
    return (logits - logits.detach().amax(0)).clamp_min(-50).exp()
