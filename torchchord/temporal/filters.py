"""Low-pass and median filters over time. Each song is mirrored at its own ends."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.frames import Frames, cleaned, odd_width
from torchchord.operators import Operator
from torchchord.temporal.step import log_normalised, relative_likelihoods
from torchchord.tensors import framed, full_precision, hold, runs_plainly, take_frames, widen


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
    return nn.functional.conv1d(
        padded, taps.expand(features, 1, -1), groups=features
    ).mT.contiguous()


def stretched(values: Tensor, size: int) -> Tensor:
    """(n,) to (size,), as by linear ``interpolate``, whose gradient CUDA cannot repeat exactly."""
    old, new = (
        torch.arange(n, device=values.device, dtype=values.dtype) for n in (len(values), size)
    )
    places = ((new + 0.5) * (len(values) / size) - 0.5).clamp(0, len(values) - 1)
    return ((1 - (places[:, None] - old).abs()).clamp_min(0) * values).sum(1)


def median(values: Tensor, lengths: Tensor, width: int) -> Tensor:
    """The running median of (batch, time, features) over an odd number of frames."""
    padded = mirrored(values, lengths, width // 2)
    if not runs_plainly(values):
        # CUDA has no deterministic ``median`` along an axis, and ONNX none at all.
        windows = framed(padded, 0, width, 1, values.shape[1])
        return windows.sort(2).values[:, :, width // 2]
    return WINDOW_MEDIANS.call(padded, width)


def window_medians(values: Tensor, width: int) -> Tensor:
    """(batch, time, features) to the median of each whole window, on a CPU."""
    line = nn.functional.pad(values.flatten(0, 1), (0, 0, 0, width - 1))
    rows = max(1, (1 << 15) // values.shape[2])
    starts = range(0, len(line) - width + 1, rows)
    parts = [_forgetful_median(line[start : start + rows + width - 1], width) for start in starts]
    return torch.cat(parts).view_as(values)[:, : values.shape[1] - width + 1].clone()


def _median_shape(values: Tensor, width: int) -> Tensor:
    return values.new_empty(values.shape[0], values.shape[1] - width + 1, values.shape[2])


WINDOW_MEDIANS = Operator(window_medians, _median_shape, "filters", 3e-8)


def _forgetful_median(line: Tensor, width: int) -> Tensor:
    """The median of each window of rows, by whole-array minima and maxima, which vectorise.

    Of any ``width // 2 + 2`` values neither the least nor the greatest is the median, so both are
    dropped before the next value joins.
    """
    waiting = list(line.unfold(0, width, 1).unbind(2))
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
    return kept[0]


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
        weights = relative_likelihoods(frames.values, floor=-60)
        shares = weights / weights.sum(2, keepdim=True)
        return frames.with_values(log_normalised(self._filter(shares, frames.lengths, width)))


class LowPass(_Filter):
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
        hold(self, "log_taps", torch.zeros(15), trainable)

    def _filter(self, values: Tensor, lengths: Tensor, width: int) -> Tensor:
        taps = stretched(widen(self.log_taps).to(values.dtype), width).softmax(0)
        return low_pass(values, lengths, taps)


class Median(_Filter):
    """A running median of log-scores. Arguments are as for :class:`LowPass`."""

    def __init__(self, seconds: float, *, probabilities: bool = True) -> None:
        super().__init__(seconds, probabilities)

    def _filter(self, values: Tensor, lengths: Tensor, width: int) -> Tensor:
        return median(values, lengths, width)
