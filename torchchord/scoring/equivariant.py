"""Convolution over time and around the circle of pitch classes, which commutes with transposing.

Around the circle a convolution is a product in the Fourier basis: six blocks of two rows rather
than twelve by twelve, and so a sixth of the work.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchchord.tensors import derived, hold


def fourier_basis() -> Tensor:
    """(12, 12) and orthonormal, in pairs of rows: frequencies 0 and 6, then cosines and sines."""
    angle = torch.arange(12, dtype=torch.float64) * (2 * math.pi / 12)
    rows = [(0 * angle).cos(), (6 * angle).cos()]
    rows += [
        wave(frequency * angle) for frequency in range(1, 6) for wave in (torch.cos, torch.sin)
    ]
    return nn.functional.normalize(torch.stack(rows), dim=1)


def convolve(values: Tensor, kernels: Tensor, basis: Tensor, dilation: int) -> Tensor:
    """(12, in, time) to (12, out, time less the kernel's span), given ``PitchConv.kernels()``."""
    size = values.shape[2] - dilation * (len(kernels) - 1)
    spectrum = (basis @ values.flatten(1)).view(6, -1, values.shape[2])
    out = torch.bmm(kernels[0], spectrum[..., :size])
    for tap in range(1, len(kernels)):
        shifted = spectrum[..., tap * dilation : tap * dilation + size]
        out.baddbmm_(kernels[tap].to(out.dtype), shifted)
    return (basis.T @ out.view(12, -1)).view(12, -1, size)


class PitchConv(nn.Module):
    """The weights of ``out[p, t] = sum over k, q of weight[k, q] @ in[p - q, t + k dilation]``."""

    basis: Tensor
    shifts: Tensor
    offsets: Tensor

    def __init__(self, inputs: int, outputs: int, taps: int, dilation: int = 1) -> None:
        super().__init__()
        self.dilation, self.radius = dilation, dilation * (taps // 2)
        self.weight = nn.Parameter(
            torch.randn(taps, 12, outputs, inputs) / math.sqrt(12 * taps * inputs)
        )
        self.bias = nn.Parameter(torch.zeros(outputs, 1))
        basis = fourier_basis()
        pairs = basis.view(6, 2, 12)
        shifts = torch.stack([pairs @ pairs.roll(q, 2).mT for q in range(12)])
        hold(self, "basis", basis)
        hold(self, "shifts", shifts)
        hold(self, "offsets", (torch.arange(12)[:, None] - torch.arange(12)).flatten() % 12)

    @derived
    def kernels(self, dtype: torch.dtype) -> Tensor:
        """The weights in the Fourier basis: (taps, 6, 2 * out, 2 * in)."""
        blocks = torch.einsum("qfab,kqoi->kfaobi", self.shifts.to(dtype), self.weight.to(dtype))
        return blocks.flatten(4).flatten(2, 3)

    def forward(self, values: Tensor, kernels: Tensor) -> Tensor:
        out = convolve(values, kernels, self.basis.to(values.dtype), self.dilation)
        return out.add_(self.bias)


def circulant(
    convolutions: Sequence[PitchConv], dtype: torch.dtype
) -> Iterator[tuple[Tensor, Tensor]]:
    """For convolutions of one shape, each one's weight and bias for ``conv1d`` on 12 * in rows.

    That is six times the arithmetic in a tenth of the operations, which suits a GPU.
    """
    if not convolutions:
        return iter(())
    weights = torch.stack([conv.weight for conv in convolutions]).to(dtype)
    count, taps, _, outputs, inputs = weights.shape
    spread = weights.index_select(2, convolutions[0].offsets)
    spread = spread.view(count, taps, 12, 12, outputs, inputs).permute(0, 2, 4, 3, 5, 1)
    biases = torch.cat([conv.bias for conv in convolutions for _ in range(12)]).to(dtype)
    dense = spread.reshape(count, 12 * outputs, 12 * inputs, taps)
    return zip(dense.unbind(0), biases.view(count, -1).unbind(0), strict=True)
