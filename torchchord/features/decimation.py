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


class Decimator(nn.Module):
    """The filter of ``row_matrices`` on tensors, with both its products made in one."""

    matrix: Tensor

    def __init__(self, factor: int, passband: float) -> None:
        super().__init__()
        matrices = row_matrices(factor, passband)
        _, self.size, self.outputs = matrices.shape
        hold(self, "matrix", torch.from_numpy(np.hstack(list(matrices))))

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
