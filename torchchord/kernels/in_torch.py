"""Fast versions for a CPU, written in torch. Each has the name of its reference."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

#: The map from the FFT is nearly all zeros, so only these bands on its diagonal are multiplied.
_BANDS = (0, 112, 160, 196, 228, 256)

_ANGLES = np.pi / 6 * np.arange(6)[:, None] * np.arange(12)
#: The orthonormal Fourier basis of 12 points in pairs: frequencies 0 and 6, then cosine and sine.
_PAIRS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1) / np.sqrt(6)
_PAIRS[0] = np.array([1, -1])[:, None] ** np.arange(12) / np.sqrt(12)
with torch.inference_mode(False):
    _BASIS = torch.from_numpy(_PAIRS.reshape(12, 12))
    #: (6 * 2 * 2, 12): how a move by each number of semitones turns each pair.
    _TURNS = torch.from_numpy(
        np.stack([(_PAIRS @ np.roll(_PAIRS, q, 2).mT).ravel() for q in range(12)], 1)
    )


def pitch_convolution(values: Tensor, weight: Tensor, dilation: int) -> Tensor:
    """A circular convolution is a product in the Fourier basis, which is a sixth of the work."""
    (batch, _, _, time), (taps, _, outputs, inputs) = values.shape, weight.shape
    basis, size = _BASIS.to(values.dtype), time - dilation * (taps - 1)
    turned = (_TURNS.to(weight.dtype) @ weight.flatten(2)).view(taps, 1, 6, 2, 2, outputs, inputs)
    kernels = torch.einsum("knfaboi->knfaobi", turned.expand(-1, batch, -1, -1, -1, -1, -1))
    first, *later = kernels.reshape(taps, batch * 6, 2 * outputs, 2 * inputs).unbind(0)
    spectrum = (basis @ values.flatten(2)).view(batch * 6, 2 * inputs, time)
    out = torch.bmm(first, spectrum[..., :size])
    for tap, kernel in enumerate(later, 1):
        out.baddbmm_(kernel.to(out.dtype), spectrum[..., tap * dilation : tap * dilation + size])
    return (basis.T @ out.view(batch, 12, -1)).view(batch, 12, outputs, size)


def log_spectrum(fourier: Tensor, matrix: Tensor, spans: Tensor) -> Tensor:
    sizes = torch.add(*fourier[:, :, : matrix.shape[1]].square().unbind(3)).add_(1e-24).sqrt_()
    (firsts, stops), bands = spans.T.tolist(), []
    for low, high in itertools.pairwise(_BANDS):
        near = slice(min(firsts[low:high]), max(stops[low:high]))
        bands.append(sizes[..., near] @ matrix[low:high, near].T)
    return torch.cat(bands, 2)


def smoothed(values: Tensor, running_mean: Tensor) -> Tensor:
    """Skips most of the matrix's zeros, since a mean reaches only nine bins to each side."""
    bands = [(slice(max(0, k - 9), k + 73), slice(k, k + 64)) for k in range(0, 256, 64)]
    return torch.cat([values[..., near] @ running_mean[near, own] for near, own in bands], -1)


def row_sums(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """On a CPU, ``index_add`` adds in a fixed order, and ``index_put`` may not."""
    return values.new_zeros(count, values.shape[1]).index_add(0, rows, values)


def window_medians(values: Tensor, width: int) -> Tensor:
    """Finds the medians with minima and maxima of whole arrays, which vectorise.

    Of any ``width // 2 + 2`` values neither the least nor the greatest is the median, so both are
    dropped before the next value joins.
    """
    waiting = list(values.unfold(1, width, 1).unbind(3))
    kept = [waiting.pop() for _ in range(min(width, width // 2 + 1))]
    while waiting:
        pool, low = [], waiting.pop()
        for value in kept:
            pool.append(torch.maximum(low, value))
            low = torch.minimum(low, value)
        kept, high = [], pool.pop()
        for value in pool:
            kept.append(torch.minimum(high, value))
            high = torch.maximum(high, value)
    return kept[0].clone()
