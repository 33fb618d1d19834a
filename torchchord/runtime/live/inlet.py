"""Gathering blocks of any size, type and layout into one stream of float32 samples."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchchord.core.errors import UsageError
from torchchord.core.limits import MAX_CHANNELS
from torchchord.dsp.downmix import ABSURD
from torchchord.dsp.samples import as_array, has_16_bit_values, levels

#: If neither axis of a block is longer than this, either axis may hold the channels.
_FEW = 8
#: After this many such blocks of one shape, they are read as (samples, channels).
_MOST_IN_DOUBT = 64


def as_floats(samples: Any) -> np.ndarray:
    """A new float32 array with a full scale of 1."""
    samples = as_array(samples)
    if samples.dtype.kind == "f" and not np.abs(samples).max(initial=0) < np.float64(ABSURD):
        raise UsageError("the block holds a sample that is NaN, infinite or absurd")
    zero, scale = levels(samples.dtype)
    return ((samples - zero) / scale).astype(np.float32)


def _channel_axes(shape: tuple[int, ...]) -> dict[int, int]:
    """The axes of a first block that may be its channels, and their sizes."""
    possible = (0, 1) if max(shape) <= _FEW else (int(shape[1] <= shape[0]),)
    return {axis: shape[axis] for axis in possible if shape[axis] <= MAX_CHANNELS}


class Inlet:
    """A queue of samples. Channels lie on the shorter axis of the first block, and stay there."""

    def __init__(self) -> None:
        self._axes: dict[int, int] | None = None
        self._in_doubt: list[np.ndarray] = []
        self._blocks: list[np.ndarray] = []
        #: Once an int32 block has gone beyond 16 bits, later quiet blocks keep its scale.
        self._fills_32_bits = False
        #: How many samples ``take`` could give.
        self.size = 0

    def put(self, samples: Any) -> None:
        """Add a block to the queue. A block that is refused changes nothing."""
        samples = as_array(samples)
        block, fills_32_bits = as_floats(samples), self._fills_32_bits
        if samples.dtype == np.int32 and samples.any():
            fills_32_bits = fills_32_bits or not has_16_bit_values(samples.ravel())
            block = block if fills_32_bits else block * 2**16
        if not block.size:
            return
        if block.ndim == 1:
            block = block[None] if self._axes == {0: 1} else block[:, None]
        known = self._axes or ({1: 1} if samples.ndim == 1 else _channel_axes(block.shape))
        axes = {axis: size for axis, size in known.items() if block.shape[axis] == size}
        if not known:
            raise UsageError(f"{min(block.shape)} channels are over the limit of {MAX_CHANNELS}")
        if not axes and known in ({0: 1}, {1: 1}) and 1 in block.shape:
            block, axes = block.T, known
        if not axes:
            raise UsageError(f"a block of shape {block.shape} has other channels than the first")
        self._axes, self._fills_32_bits = axes, fills_32_bits
        self._in_doubt.append(block)
        if len(axes) == 1 or len(self._in_doubt) > _MOST_IN_DOUBT:
            self.flush()

    def flush(self) -> None:
        """Decide which axis holds the channels, and queue the blocks that were held back."""
        if self._axes:
            axis = max(self._axes)
            self._axes = {axis: self._axes[axis]}
            self._blocks += [block.T if axis else block for block in self._in_doubt]
            self.size += sum(block.shape[1 - axis] for block in self._in_doubt)
            self._in_doubt = []

    def take(self, count: int) -> np.ndarray:
        """The oldest (channels, count) samples."""
        whole = self._blocks[0] if len(self._blocks) == 1 else np.concatenate(self._blocks, 1)
        self._blocks, self.size = [whole[:, count:]], self.size - count
        return np.ascontiguousarray(whole[:, :count])
