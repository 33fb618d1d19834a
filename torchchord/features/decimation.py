"""Lowering the sample rate by whole factors, as dense matrix products."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchchord._tensors import hold

_STOPBAND_DB = 65.0
#: Outputs per row of the product. Fewer would waste vector lanes, more would multiply zeros.
_ROW_OUTPUTS = 16


def lowpass_taps(factor: int, passband: float) -> np.ndarray:
    """A Kaiser filter that keeps aliases out of ``passband`` (in cycles per input sample)."""
    transition = 1 / factor - 2 * passband
    half = math.ceil((_STOPBAND_DB - 8) / (2.285 * 2 * math.pi * transition) / 2)
    window = np.kaiser(2 * half + 1, 0.1102 * (_STOPBAND_DB - 8.7))
    taps = np.sinc(np.arange(-half, half + 1) / factor) * window
    return taps / taps.sum()


def decimate(samples: Tensor, head: Tensor, tail: Tensor) -> Tensor:
    """Filter and decimate (batch, samples) cut into rows: ``row @ head + next row @ tail``.

    Overlapping windows would have to be copied; whole rows are only a view of the input.
    """
    size = head.shape[0]
    count = samples.shape[1] // size
    rows = samples[:, : count * size].reshape(-1, size)
    out = rows @ head
    out[:-1] += rows[1:, : tail.shape[0]] @ tail
    # A song's last row has been completed from the next song, so it goes.
    return out.view(samples.shape[0], count * head.shape[1])[:, : -head.shape[1]]


class Decimator(nn.Module):
    """Output ``j`` is centred on input ``j * factor + delay``; under ``reach`` inputs are lost."""

    head: Tensor
    tail: Tensor

    def __init__(self, factor: int, passband: float) -> None:
        super().__init__()
        taps = lowpass_taps(factor, passband)
        outputs = _ROW_OUTPUTS * math.ceil(len(taps) / factor / _ROW_OUTPUTS)
        size = outputs * factor
        matrix = np.zeros((size + len(taps) - factor, outputs))
        for column in range(outputs):
            matrix[column * factor : column * factor + len(taps), column] = taps
        self.factor, self.delay, self.reach = factor, len(taps) // 2, 2 * size
        hold(self, "head", torch.from_numpy(matrix[:size]))
        hold(self, "tail", torch.from_numpy(matrix[size:]))

    def forward(self, samples: Tensor) -> Tensor:
        return decimate(samples, self.head.to(samples.dtype), self.tail.to(samples.dtype))


class Cascade(nn.Module):
    """Decimators in a row that keep everything under ``top`` Hz."""

    def __init__(self, sample_rate: int, factors: tuple[int, ...], top: float) -> None:
        super().__init__()
        self.stages = nn.Sequential()
        self.factor, self.delay, self.reach = 1, 0, 0
        for factor in factors:
            if factor > 1:
                stage = Decimator(factor, top * self.factor / sample_rate)
                self.stages.append(stage)
                self.delay += stage.delay * self.factor
                self.reach += stage.reach * self.factor
                self.factor *= factor
        self.rate = sample_rate / self.factor

    def forward(self, samples: Tensor) -> Tensor:
        return self.stages(samples)
