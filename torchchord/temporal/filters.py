"""Low-pass and median filters over time. Each song is mirrored at its own ends."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.core.constants import ModuleWithConstants
from torchchord.core.frames import Frames, cleaned, odd_width
from torchchord.core.public import public
from torchchord.core.tensors import (
    framed,
    full_precision,
    register,
    relative_exp,
    take_frames,
    widen,
)
from torchchord.kernels import in_torch
from torchchord.kernels.blocks import in_blocks
from torchchord.kernels.operator import operator
from torchchord.temporal.step import log_normalised


def mirrored(values: Tensor, lengths: Tensor, reach: int) -> Tensor:
    """(batch, time + 2 reach, features): ``c b a | a b c | c b a`` at each song's own ends."""
    size = lengths.clamp_min(1)[:, None]
    phase = torch.arange(-reach, values.shape[1] + reach, device=values.device) % (2 * size)
    return take_frames(values, torch.minimum(phase, 2 * size - 1 - phase))


@full_precision
def low_pass(values: Tensor, lengths: Tensor, taps: Tensor) -> Tensor:
    """Filter (batch, time, features) over time with an odd number of taps."""
    features = values.shape[2]
    padded = mirrored(values, lengths, len(taps) // 2).mT
    filtered = nn.functional.conv1d(padded, taps.expand(features, 1, -1), groups=features)
    return filtered.mT.contiguous()


def stretched(values: Tensor, size: int) -> Tensor:
    """(n,) to (size,), like linear ``interpolate``, but with a deterministic CUDA gradient."""
    old = torch.arange(len(values), device=values.device, dtype=values.dtype)
    new = torch.arange(size, device=values.device, dtype=values.dtype)
    places = ((new + 0.5) * (len(values) / size) - 0.5).clamp(0, len(values) - 1)
    return ((1 - (places[:, None] - old).abs()).clamp_min(0) * values).sum(1)


@operator("filters.window_medians", in_torch.window_medians)
def window_medians(values: Tensor, width: int) -> Tensor:
    """(batch, time, features) to the median of each whole window of an odd number of frames."""
    windows = framed(values, 0, width, 1, values.shape[1] - width + 1)
    # CUDA has no deterministic ``median`` along an axis, and ONNX none at all.
    return windows.sort(2).values[:, :, width // 2].contiguous()


class _Filter(nn.Module):
    def __init__(self, seconds: float, probabilities: bool) -> None:
        super().__init__()
        self.seconds, self.probabilities = seconds, probabilities

    def _filter(self, values: Tensor, lengths: Tensor, width: int) -> Tensor:
        raise NotImplementedError

    def forward(self, frames: Frames) -> Frames:
        frames = cleaned(frames)
        width = 1 if frames.unit == "segments" else odd_width(self.seconds, frames.hop)
        if not self.probabilities:
            return frames.with_values(self._filter(frames.values, frames.lengths, width))
        weights = relative_exp(frames.values, floor=-60)
        probabilities = weights / weights.sum(2, keepdim=True)
        filtered = self._filter(probabilities, frames.lengths, width)
        return frames.with_values(log_normalised(filtered))


@public
class LowPass(_Filter, ModuleWithConstants):
    """A moving average of log-scores.

    Args:
        seconds: the window's length.
        probabilities: filter the probabilities that the scores stand for, and return their logs.
        trainable: learn the window's shape: 15 taps, stretched to fit any hop.
    """

    log_taps: Tensor

    def __init__(
        self, seconds: float, *, probabilities: bool = True, trainable: bool = False
    ) -> None:
        super().__init__(seconds, probabilities)
        register(self, "log_taps", torch.zeros(15), trainable)

    def _filter(self, values: Tensor, lengths: Tensor, width: int) -> Tensor:
        taps = stretched(widen(self.log_taps).to(values.dtype), width).softmax(0)
        return low_pass(values, lengths, taps)


@public
class Median(_Filter):
    """A running median of log-scores. Arguments are as for :class:`LowPass`."""

    def __init__(self, seconds: float, *, probabilities: bool = True) -> None:
        super().__init__(seconds, probabilities)

    def _filter(self, values: Tensor, lengths: Tensor, width: int) -> Tensor:
        padded = mirrored(values, lengths, width // 2)
        return in_blocks(lambda part: window_medians(part, width), 2048, padded, context=width - 1)
