"""Lowering the sample rate by a whole factor, as one dense matrix product."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.lowering.filters import CHROMA_ATTENUATION_DB, row_matrices
from torchchord.tensors import framed, hold, runs_in_cache, unrolled

#: A stream gathers this many products per song: a small operation is mostly overhead.
_JOINED_AT_ONCE = 1 << 18


def _products(samples: Tensor, matrix: Tensor) -> Tensor:
    size, count = len(matrix), samples.shape[1] // len(matrix)
    if torch.compiler.is_compiling():
        rows = framed(samples, 0, size, size, count)
    else:  # the gradient of a view is cheaper than that of windows
        rows = samples[:, : count * size].unflatten(1, (count, size))
    return rows.bmm(matrix.to(samples.dtype).expand(rows.shape[0], -1, -1))


def _joined(products: Tensor) -> Tensor:
    outputs = products.shape[2] // 2
    return unrolled(products[:, :-1, :outputs] + products[:, 1:, outputs:])


def decimate(samples: Tensor, matrix: Tensor) -> Tensor:
    """(batch, samples) to (batch, outputs). Under two rows at the end give no output."""
    return _joined(_products(samples, matrix))


class Decimator(nn.Module):
    """The filter of ``row_matrices`` on tensors, with both its products made in one."""

    matrix: Tensor

    def __init__(
        self, factor: int, passband: float, attenuation: float = CHROMA_ATTENUATION_DB
    ) -> None:
        super().__init__()
        matrices = row_matrices(factor, passband, attenuation)
        _, self.size, self.outputs = matrices.shape
        hold(self, "matrix", torch.from_numpy(np.hstack(list(matrices))))

    def forward(self, samples: Tensor) -> Tensor:
        return decimate(samples, self.matrix)

    def stream(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """``forward`` of the blocks laid end to end, each filtered while it is in the cache."""
        held: list[Tensor] = []
        for rows in self._whole_rows(blocks):
            held.append(_products(rows, self.matrix))
            gathered = sum(part.shape[1] for part in held) * 2 * self.outputs
            if gathered >= _JOINED_AT_ONCE and runs_in_cache(rows):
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
