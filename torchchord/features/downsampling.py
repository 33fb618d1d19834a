"""Downsampling by a whole factor, as one dense matrix product."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.core.tensors import framed, leading, register, take_frames, unrolled
from torchchord.dsp.framing import Framing
from torchchord.kernels.blocks import in_pieces
from torchchord.kernels.operator import on_cpu, when_exported


def joined_matrix(matrices: np.ndarray) -> Tensor:
    """The two matrices from ``dsp.framing.row_matrices``, side by side: (size, 2 * outputs)."""
    return torch.from_numpy(np.hstack(list(matrices)))


def _products(samples: Tensor, matrix: Tensor) -> Tensor:
    rows = framed(samples, 0, len(matrix), len(matrix), samples.shape[1] // len(matrix))
    return rows.bmm(matrix.to(samples.dtype).expand(rows.shape[0], -1, -1))


def _outputs(products: Tensor) -> Tensor:
    outputs = products.shape[2] // 2
    return unrolled(products[:, :-1, :outputs] + products[:, 1:, outputs:])


def downsample(samples: Tensor, matrix: Tensor) -> Tensor:
    """(batch, samples) to (batch, outputs). The last row of samples starts no output."""
    return _outputs(_products(samples, matrix))


class _Margins(NamedTuple):
    """A ``Framing``'s margins as plain numbers, since a compiler cannot trace its numpy code."""

    before: int
    spare: int
    ends: bool


def _continued(waveforms: Tensor, lengths: Tensor, places: Tensor, ends: bool) -> Tensor:
    """The samples at (batch, n) places. Outside a song: its outer samples if ``ends``, else 0."""
    samples = waveforms.gather(1, torch.minimum(places, lengths - 1).clamp_min(0))
    return torch.where(lengths > 0 if ends else (places >= 0) & (places < lengths), samples, 0)


def _copied_in_pieces(
    waveforms: Tensor, lengths: Tensor, matrix: Tensor, margins: _Margins, span: int
) -> Tensor:
    size, device = len(matrix), waveforms.device

    def of_rows(rows: Tensor) -> Tensor:
        places = (rows[0] - margins.before // size) * size
        places = places + torch.arange((rows.shape[0] + 1) * size, device=device)
        return downsample(_continued(waveforms, lengths, places[None], margins.ends), matrix)

    rows = (margins.spare + span) // (matrix.shape[1] // 2) + 2
    return leading(in_pieces(of_rows, rows, device)[:, margins.spare :], span)


@on_cpu(take_frames)
def _rows_at(products: Tensor, index: Tensor) -> Tensor:
    """CUDA runs ``take_frames`` with a block of threads per row, which is slow for short rows."""
    return products.gather(1, index[..., None].expand(-1, -1, products.shape[2]))


@when_exported(_copied_in_pieces)
def _with_margins(
    waveforms: Tensor, lengths: Tensor, matrix: Tensor, margins: _Margins, span: int
) -> Tensor:
    """Downsample songs that are extended at both ends, without making an extended copy.

    Only three rows of samples differ from the batch: a row before the song, the row in which the
    song ends, and a row after it.
    """
    size, device = len(matrix), waveforms.device
    whole = lengths // size
    firsts = torch.cat([torch.full_like(whole, -1), whole, whole + 1], 1) * size
    places = (firsts[:, :, None] + torch.arange(size, device=device)).flatten(1)
    parts = _continued(waveforms, lengths, places, margins.ends), waveforms
    products = torch.cat([_products(part, matrix) for part in parts], 1)
    count = (margins.spare + span) // (matrix.shape[1] // 2) + 2
    row = torch.arange(count, device=device) - margins.before // size
    index = torch.where(row < 0, 0, torch.where(row < whole, row + 3, 1 + (row > whole)))
    return leading(_outputs(_rows_at(products, index))[:, margins.spare :], span)


class Downsample(nn.Module):
    """From songs to the samples that a framing asks for, with their margins."""

    matrix: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        register(self, "matrix", joined_matrix(framing.matrices))
        self.before, self.spare, self.ends = framing.before, framing.spare, framing.ends

    def forward(self, waveforms: Tensor, lengths: Tensor, span: int) -> Tensor:
        """(batch, samples) to (batch, span)."""
        margins = _Margins(self.before, self.spare, bool(self.ends))
        return _with_margins(waveforms, lengths[:, None], self.matrix, margins, span)
