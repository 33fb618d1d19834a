"""Lowering the sample rate by a whole factor, as one dense matrix product."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.lowering.filters import row_matrices
from torchchord.tensors import hold

#: A stream gathers this many products per song: a small operation is mostly overhead.
_JOINED_AT_ONCE = 1 << 18


def _products(samples: Tensor, matrix: Tensor) -> Tensor:
    rows = samples.unflatten(1, (-1, len(matrix)))
    return rows.bmm(matrix.to(samples.dtype).expand(len(rows), -1, -1))


def _joined(products: Tensor) -> Tensor:
    outputs = products.shape[2] // 2
    return (products[:, :-1, :outputs] + products[:, 1:, outputs:]).flatten(1)


def decimate(samples: Tensor, matrix: Tensor) -> Tensor:
    """(batch, samples) to (batch, outputs). Under two rows at the end give no output."""
    whole = samples.shape[1] // len(matrix) * len(matrix)
    return _joined(_products(samples[:, :whole], matrix))


class Decimator(nn.Module):
    """The filter of ``row_matrices`` on tensors, with both its products made in one."""

    matrix: Tensor

    def __init__(self, factor: int, passband: float) -> None:
        super().__init__()
        matrices = row_matrices(factor, passband)
        _, self.size, self.outputs = matrices.shape
        hold(self, "matrix", torch.from_numpy(np.hstack(list(matrices))))

    def forward(self, samples: Tensor) -> Tensor:
        return decimate(samples, self.matrix)

    def stream(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """``forward`` of the blocks laid end to end, each filtered while it is in the cache."""
        held: list[Tensor] = []
        for rows in self._whole_rows(blocks):
            held.append(_products(rows, self.matrix))
            if sum(part.shape[1] for part in held) * 2 * self.outputs >= _JOINED_AT_ONCE:
                products = torch.cat(held, 1)
                yield _joined(products)
                held = [products[:, -1:]]
        yield _joined(torch.cat(held, 1))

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
