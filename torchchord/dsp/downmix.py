"""From any channels to one, without letting opposite phases cancel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchchord.dsp.samples import levels

#: Phases are compared on every so many samples. A prime, so that no steady tone hides between.
_STRIDE = 509
#: No recording comes near this, at a full scale of 1.
ABSURD = 1e10

#: (channels, samples) as one array of any strides, or as an array for each channel.
Channels = np.ndarray | tuple[np.ndarray, ...]


class AbsurdSampleError(ValueError):
    def __init__(self, index: int) -> None:
        self.index = index


class Block(NamedTuple):
    """Signed or floating-point samples that are yet to be mixed: ``weights @ channels``."""

    channels: Channels
    #: All of one size.
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.channels[0])

    def interleaved(self) -> np.ndarray | None:
        """The samples as they lie in memory, if that is in pairs."""
        channels = self.channels
        if isinstance(channels, np.ndarray) and len(channels) == 2 and channels.flags.f_contiguous:
            return channels.ravel("F")
        return None

    def mono(self) -> np.ndarray:
        """A new float32 array."""
        with np.errstate(all="ignore"):
            mono = self._signed_sum()
            mono *= self.weights[0]
        if self.channels[0].dtype.kind == "f" and not max(mono.max(), -mono.min()) < ABSURD:
            raise AbsurdSampleError(int(np.argmin(np.abs(mono) < ABSURD)))
        return mono

    def _signed_sum(self) -> np.ndarray:
        """The first channel, with each other one added or taken away."""
        joins = [np.add if weight == self.weights[0] else np.subtract for weight in self.weights]
        if self.channels[0].dtype == "<i2" and (samples := self.interleaved()) is not None:
            # Shifting both halves out of one 32-bit word vectorises, which striding does not.
            pairs = samples.view("<i4")
            left = pairs << 16
            left >>= 16
            return joins[1](left, pairs >> 16, out=left).astype(np.float32)
        mono = self.channels[0].astype(np.float32)
        for channel, join in zip(self.channels[1:], joins[1:], strict=True):
            join(mono, channel, out=mono, dtype=np.float32, casting="unsafe")
        return mono


class Downmix:
    """The mean of the channels of consecutive blocks, each turned to agree with the loudest.

    Args:
        memory: what the earlier blocks still count, so that one odd block turns no channel over.
    """

    def __init__(self, memory: float = 0.7) -> None:
        self._memory = memory
        self._agreement: list[float] = []

    def __call__(self, channels: Channels) -> Block:
        """From any number type to a full scale of 1."""
        zero, scale = levels(channels[0].dtype)
        if zero:
            channels = np.asarray(channels) - zero
        weights = self.weights(_covariance(channels)) if len(channels) > 1 else [1.0]
        return Block(channels, np.array([weight / scale for weight in weights], np.float32))

    def weights(self, covariance: list[list[float]]) -> list[float]:
        """For the next block, from the covariance of its channels."""
        count = len(covariance)
        if len(self._agreement) != count:
            self._agreement = [0.0] * count
        lead = max(range(count), key=lambda channel: covariance[channel][channel])
        turned = -1 if self._agreement[lead] < 0 else 1
        self._agreement = [
            self._memory * earlier + turned * latest
            for earlier, latest in zip(self._agreement, covariance[lead], strict=True)
        ]
        return [(-1 if agreement < 0 else 1) / count for agreement in self._agreement]


def _covariance(channels: Channels) -> list[list[float]]:
    """Up to a factor, and in few calls to numpy: they are a large part of a block's cost."""
    stride = _STRIDE if len(channels[0]) > 1 << 14 else 1
    rows = np.ones((len(channels) + 1, -(-len(channels[0]) // stride)))
    probe = rows[1:]
    if isinstance(channels, np.ndarray):
        probe[:] = channels[:, ::stride]
    else:
        probe[:] = [channel[::stride] for channel in channels]
    if channels[0].dtype.kind == "f":
        # So that no huge sample decides. Mixing reports those that are not finite.
        with np.errstate(all="ignore"):
            np.copysign(np.fmin(np.log1p(np.abs(probe)), ABSURD), probe, out=probe)
    (size, *sums), *products = np.dot(rows, rows.T).tolist()
    return [[p - own * s / size for p, s in zip(row, sums, strict=True)] for own, *row in products]
