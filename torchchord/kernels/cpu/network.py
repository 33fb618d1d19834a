"""The chord network's convolution, a tile of time steps at a time while it is in the cache.

The reference is in ``scoring.network.trunk``. A circular convolution of 12 points is a product in
the Fourier basis: two real products, and five complex ones. Gauss's method needs three real
products for a complex one, so 17 products do the work of 144.
"""

from __future__ import annotations

import numpy as np
import torch

from torchchord.kernels.cpu.jit import jit
from torchchord.kernels.cpu.lanes import LANES, aligned_rows
from torchchord.kernels.cpu.matrices import COLUMNS, ROWS, product

_TILE = 4 * COLUMNS


def _bases() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices with which ``x`` convolved with ``w`` is ``c @ ((a @ x) * (b @ w))``."""
    angles = np.pi / 6 * np.arange(7)[:, None] * np.arange(12)
    cos, sin, real = np.cos(angles[1:6]), np.sin(angles[1:6]), np.cos(angles[[0, 6]])
    of_values = np.concatenate([real, cos + sin, cos, sin])
    of_weights = np.concatenate([real, cos, sin - cos, cos + sin])
    back = np.concatenate([real / 2, cos + sin, sin, -cos]) / 6
    a, b, c = (np.ascontiguousarray(m, np.float32) for m in (of_values, of_weights, back.T))
    return a, b, c


_OF_VALUES, _OF_WEIGHTS, _BACK = _bases()


@jit
def _convolve(values: np.ndarray, kernels: np.ndarray, dilation: int, out: np.ndarray) -> None:
    """(12, inputs, time) to (12, outputs, size), by (17, outputs, taps * inputs) ``kernels``."""
    (_, inputs, time), (_, outputs, size), count = values.shape, out.shape, len(kernels)
    reach, terms = time - size, np.arange(kernels.shape[2])
    row = _TILE + -(-reach // LANES) * LANES
    # The 17 planes are spaced apart, so that they do not compete for the same cache lines.
    in_plane, out_plane = inputs * row + 2 * LANES, outputs * _TILE + 2 * LANES
    spectra = aligned_rows(count * in_plane // LANES)
    products = aligned_rows(count * out_plane // LANES)
    by_class, by_product = np.arange(12) * (inputs * time), np.arange(count) * out_plane
    by_tap = terms % inputs * row + terms // inputs * dilation
    for tile in range(0, size, _TILE):
        first = min(tile, size - COLUMNS)
        width = min(_TILE, size - first)
        for i in range(inputs):
            channel, into = (values, i * time + first, by_class), (spectra, i * row, in_plane)
            product((_OF_VALUES, 0, 12), channel, into, count, width + reach)
        for k in range(count):
            own, into = (spectra, k * in_plane, by_tap), (products, k * out_plane, _TILE)
            product((kernels[k], 0, len(terms)), own, into, outputs, width)
        for o in range(outputs):
            own, there = (products, o * _TILE, by_product), (out, o * size + first, outputs * size)
            product((_BACK, 0, count), own, there, 12, width)


def pitch_convolution(values: np.ndarray, weight: np.ndarray, dilation: int) -> np.ndarray | None:
    taps, _, outputs, inputs = weight.shape
    size = values.shape[3] - dilation * (taps - 1)
    fits = values.shape[1:3] == (12, inputs) and size >= COLUMNS and outputs >= ROWS
    # On several threads, torch's products are faster than this kernel is on one.
    if values.dtype != np.float32 or not fits or torch.get_num_threads() > 1:
        return None
    # A product in numpy would wake the threads of its BLAS, which then spin on the other cores.
    by_interval = torch.from_numpy(weight).permute(1, 2, 0, 3).flatten(1)
    kernels = (torch.from_numpy(_OF_WEIGHTS) @ by_interval).numpy()
    out = np.empty((len(values), 12, outputs, size), np.float32)
    for song, own in zip(values, out, strict=True):
        _convolve(song, kernels.reshape(len(kernels), outputs, -1), dilation, own)
    return out
