"""Downsampling by a whole factor, as one dense matrix product."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.dsp.framing import Framing
from torchchord.tensors import framed, leading, register, take_frames, unrolled


def joined_matrix(matrices: np.ndarray) -> Tensor:
    """The two of ``dsp.filters.row_matrices`` side by side: (size, 2 * outputs)."""
    return torch.from_numpy(np.hstack(list(matrices)))


def _products(samples: Tensor, matrix: Tensor) -> Tensor:
    rows = framed(samples, 0, len(matrix), len(matrix), samples.shape[1] // len(matrix))
    return rows.bmm(matrix.to(samples.dtype).expand(rows.shape[0], -1, -1))


def _outputs(products: Tensor) -> Tensor:
    outputs = products.shape[2] // 2
    return unrolled(products[:, :-1, :outputs] + products[:, 1:, outputs:])


def downsample(samples: Tensor, matrix: Tensor) -> Tensor:
    """(batch, samples) to (batch, outputs). Under two rows at the end give no output."""
    return _outputs(_products(samples, matrix))


class Downsample(nn.Module):
    """From songs to the samples that a framing asks for, with their margins."""

    matrix: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        register(self, "matrix", joined_matrix(framing.matrices))
        # A compiler cannot trace the numpy that the first two come from.
        self.before, self.spare, self.ends = framing.before, framing.spare, framing.ends

    def forward(self, waveforms: Tensor, lengths: Tensor, span: int) -> Tensor:
        """(batch, samples) to (batch, span).

        A song is continued at both ends, but never copied for that. Only three of its rows are not
        in the batch as it stands: one before it, the one in which it ends, and one after it.
        """
        size, device, lengths = len(self.matrix), waveforms.device, lengths[:, None]
        whole = lengths // size
        firsts = torch.cat([torch.full_like(whole, -1), whole, whole + 1], 1) * size
        places = (firsts[:, :, None] + torch.arange(size, device=device)).flatten(1)
        outer = waveforms.gather(1, torch.minimum(places, lengths - 1).clamp_min(0))
        kept = lengths > 0 if self.ends else (places >= 0) & (places < lengths)
        parts = torch.where(kept, outer, 0), waveforms
        products = torch.cat([_products(part, self.matrix) for part in parts], 1)
        count = (self.spare + span) // (self.matrix.shape[1] // 2) + 2
        row = torch.arange(count, device=device) - self.before // size
        index = torch.where(row < 0, 0, torch.where(row < whole, row + 3, 1 + (row > whole)))
        return leading(_outputs(take_frames(products, index))[:, self.spare :], span)
