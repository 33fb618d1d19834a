"""Lowering the sample rate by a whole factor, as one dense matrix product."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.tensors import hold

_LEAST_ATTENUATION_DB = 40
#: Outputs per row of the product. Fewer would waste vector lanes, more would multiply zeros.
_ROW_OUTPUTS = 8
#: A stream gathers this many products per song: a small operation is mostly overhead.
_JOINED_AT_ONCE = 1 << 18


def lowpass_taps(factor: int, passband: float) -> np.ndarray:
    """A Kaiser filter that keeps aliases out of ``passband`` (in cycles per input sample).

    It spans a whole number of rows, and attenuates as much as that length allows.
    """
    gain_per_row = 2.285 * 2 * math.pi * (1 - 2 * passband * factor) * _ROW_OUTPUTS
    rows = math.ceil((_LEAST_ATTENUATION_DB - 8) / gain_per_row)
    half = rows * _ROW_OUTPUTS * factor // 2
    window = np.kaiser(2 * half + 1, 0.1102 * (rows * gain_per_row - 0.7))
    taps = np.sinc(np.arange(-half, half + 1) / factor) * window
    return taps / taps.sum()


class Decimator(nn.Module):
    """Output ``j`` is centred on input ``j * factor + size / 2``.

    The samples are viewed as rows of ``size``. One product gives each row's part in its own
    outputs and in those of the row before, so overlapping windows are never copied.
    """

    matrix: Tensor

    def __init__(self, factor: int, passband: float) -> None:
        super().__init__()
        taps = lowpass_taps(factor, passband) if factor > 1 else np.array([0, 1.0, 0])
        self.factor, self.size = factor, len(taps) - 1
        self.outputs = self.size // factor
        columns = np.zeros((2 * self.size, self.outputs))
        for column in range(self.outputs):
            columns[column * factor : column * factor + len(taps), column] = taps
        hold(self, "matrix", torch.from_numpy(np.hstack(np.split(columns, 2))))

    def _products(self, samples: Tensor) -> Tensor:
        rows = samples.unflatten(1, (-1, self.size))
        return rows @ self.matrix.to(samples.dtype)

    def _joined(self, products: Tensor) -> Tensor:
        return (products[:, :-1, : self.outputs] + products[:, 1:, self.outputs :]).flatten(1)

    def forward(self, samples: Tensor) -> Tensor:
        """(batch, samples) to (batch, outputs). Under two rows at the end give no output."""
        whole = samples.shape[1] // self.size * self.size
        return self._joined(self._products(samples[:, :whole]))

    def stream(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """``forward`` of the blocks laid end to end, each filtered while it is in the cache."""
        held: list[Tensor] = []
        for rows in self._whole_rows(blocks):
            held.append(self._products(rows))
            if sum(part.shape[1] for part in held) * 2 * self.outputs >= _JOINED_AT_ONCE:
                products = torch.cat(held, 1)
                yield self._joined(products)
                held = [products[:, -1:]]
        yield self._joined(torch.cat(held, 1))

    def _whole_rows(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        left = None
        for block in blocks:
            if left is not None:
                needed = self.size - left.shape[1]
                left, block = torch.cat([left, block[:, :needed]], 1), block[:, needed:]
                if left.shape[1] < self.size:
                    continue
                yield left
            spare = block.shape[1] % self.size
            left = block[:, -spare:] if spare else None
            if block.shape[1] > spare:
                yield block[:, :-spare] if spare else block
