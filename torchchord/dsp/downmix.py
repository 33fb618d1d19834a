"""The downmix: the mean of the channels, with a channel inverted where it would cancel the rest.

Short probes are taken at fixed times from the start of the audio. ``channel_signs`` reads their
low band, and its signs hold from the end of one probe to the end of the next. The first probe's
signs also hold for its own samples. Files, arrays, tensors and live audio all follow this rule.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchchord.dsp.samples import levels
from torchchord.kernels.choice import find_kernel, unless_it_fails

#: In Hz: the band of the fundamentals of bass and chords. Sound outside it decides nothing.
LOWEST_HZ, HIGHEST_HZ = 50, 850
#: A probe holds half a cycle of the lowest frequency. Probes are an uneven time apart, so that
#: they do not keep step with a round tempo.
_PROBE_SECONDS, _HOP_SECONDS = 0.5 / LOWEST_HZ, 0.27
#: A sum cancels if it has less than this share of the power of the difference: 12 dB less.
_CANCELLING = 1 / 16
#: How many of the latest probes vote on a channel's sign.
VOTERS = 7
_KERNEL = "samples.low_bands"
#: A sample of this size, at a full scale of 1, comes from damage and not from a recording.
ABSURD = 1e10

#: (channels, samples) as one array of any strides, or as an array for each channel.
Channels = np.ndarray | tuple[np.ndarray, ...]


class AbsurdSampleError(ValueError):
    def __init__(self, index: int) -> None:
        self.index = index


class Block(NamedTuple):
    """Signed or floating-point samples that are yet to be mixed: ``weights @ channels``."""

    channels: Channels
    #: The weights differ only in sign.
    weights: np.ndarray

    @property
    def size(self) -> int:
        return len(self.channels[0])

    def interleaved(self) -> np.ndarray | None:
        """The flat samples if two channels alternate in memory, and otherwise None."""
        channels = self.channels
        if isinstance(channels, np.ndarray) and len(channels) == 2 and channels.flags.f_contiguous:
            return channels.ravel("F")
        return None

    def mono(self) -> np.ndarray:
        """The mix, as a new float32 array."""
        with np.errstate(all="ignore"):
            mono = self._signed_sum()
            mono *= self.weights[0]
        if self.channels[0].dtype.kind == "f" and not max(mono.max(), -mono.min()) < ABSURD:
            raise AbsurdSampleError(int(np.argmin(np.abs(mono) < ABSURD)))
        return mono

    def _signed_sum(self) -> np.ndarray:
        """The first channel, with every other channel added or subtracted."""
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


def probe_sizes(sample_rate: int) -> tuple[int, int]:
    """The samples in a probe, and the samples from one probe to the next."""
    return round(_PROBE_SECONDS * sample_rate), round(_HOP_SECONDS * sample_rate)


def band_waves(size: int, xp: Any, device: Any = None) -> Any:
    """(waves, size): tapered sines that span the band, and that ignore a DC offset."""
    angle = (xp.arange(size, dtype=xp.float32, device=device) + 0.5) * (np.pi / size)
    half_cycles = xp.arange(2, HIGHEST_HZ // LOWEST_HZ + 1, dtype=xp.float32, device=device)
    return xp.sin(angle) * xp.sin(half_cycles[:, None] * angle)


@functools.lru_cache(maxsize=16)
def _waves_in_numpy(size: int) -> Any:
    return band_waves(size, np)


def _cancelling(bands: Any, xp: Any) -> Iterator[Any]:
    """For each channel after the first: in which probes it cancels the mix of those before it."""
    mix = bands[0]
    for channel in bands[1:]:
        added, subtracted = mix + channel, mix - channel
        yield (cancels := (added**2).sum(-1) < _CANCELLING * (subtracted**2).sum(-1))
        mix = xp.where(cancels[..., None], subtracted, added)


def channel_signs(bands: Any, xp: Any) -> Any:
    """(channels, ..., probes, waves) bands to (channels, ..., probes - VOTERS + 1) signs.

    Each sign is the weighted vote of ``VOTERS`` probes in a row. ``xp`` is numpy or torch.
    """
    powers = (bands**2).sum((0, -1))
    votes = xp.stack([xp.ones_like(powers), *(1 - 2 * c for c in _cancelling(bands, xp))])
    oldest = xp.arange(powers.shape[-1] - VOTERS + 1, device=bands.device)
    voters = oldest[:, None] + xp.arange(VOTERS, device=bands.device)
    # No probe outweighs the latest, so a past burst has one vote, and past silence has none.
    # The floor lets the earlier probes decide during a rest.
    weights = xp.minimum(powers[..., voters], powers[..., VOTERS - 1 :, None] + 1e-30)
    return 1 - 2 * ((votes[..., voters] * weights).sum(-1) < 0)


class Downmix:
    """Applies the rule to consecutive blocks. How the audio is cut into blocks does not matter."""

    def __init__(self, sample_rate: int, numba: bool = False) -> None:
        (self._size, self._hop), self._numba = probe_sizes(sample_rate), numba
        self._waves, self._samples = _waves_in_numpy(self._size), 0
        #: The last samples, which a probe in the next block may need, and the last probes' bands.
        self._tail = self._bands = np.zeros(0)

    def __call__(self, channels: Channels) -> Iterator[Block]:
        """The parts of the next block that have one set of signs each, at a full scale of 1."""
        zero, scale = levels(channels[0].dtype)
        if zero:
            channels = np.asarray(channels) - zero
        size = len(channels[0])
        ends, weight = self.advance(size), 1 / (scale * len(channels))
        with np.errstate(all="ignore"):  # mixing reports samples that are not finite
            if len(channels) == 1 or self._plainly_sums(probes := self._probes(channels, ends)):
                stops, signs = [size], [[1] * len(channels)]
            else:
                stops, signs = [*ends, size], self.signs(probes @ self._waves.T).T.tolist()
        start = 0
        for stop, own, following in itertools.zip_longest(stops, signs, signs[1:]):
            if own != following and stop > start:
                weights = np.array([sign * weight for sign in own], np.float32)
                yield Block(samples_between(channels, start, stop), weights)
                start = stop

    def advance(self, samples: int) -> range:
        """Advance by ``samples``. Returns the offsets within them at which probes end."""
        first = (self._size - self._samples - 1) % self._hop + 1
        self._samples += samples
        return range(first, samples + 1, self._hop)

    def signs(self, bands: np.ndarray) -> np.ndarray:
        """(channels, 1 + probes): the signs before the probes just passed, and after each."""
        channels, probes, values = bands.shape
        bands = np.concatenate([self._earlier(channels, values), bands], 1)
        self._bands = bands[:, -VOTERS:]
        if not any(map(np.count_nonzero, _cancelling(bands, np))):  # the usual case needs no vote
            return np.ones((channels, 1 + probes))
        signs: np.ndarray = channel_signs(bands, np)
        if probes and self._samples < self._size + probes * self._hop:  # the very first probe
            signs[:, 0] = signs[:, 1]
        return signs

    def _earlier(self, channels: int, values: int) -> np.ndarray:
        """The last probes' bands, or silence if the stream starts or changes its channels."""
        same = len(self._bands) == channels
        return self._bands if same else np.zeros((channels, VOTERS, values), np.float32)

    def _plainly_sums(self, probes: np.ndarray) -> bool:
        """Try the numba fast path. True means that no probe cancels, so no channel is inverted."""
        if self._numba and (kernel := find_kernel(_KERNEL, "cpu")):
            with unless_it_fails(_KERNEL, "cpu"):
                earlier = np.ascontiguousarray(self._earlier(len(probes), len(self._waves)))
                bands, cancels = kernel(earlier, probes, self._waves, _CANCELLING)
                if not cancels:
                    self._bands = bands[:, -VOTERS:]
                    return True
        return False

    def _probes(self, channels: Channels, ends: range) -> np.ndarray:
        """(channels, probes, size). The first probe may have begun in an earlier block."""
        probes = np.empty((len(channels), len(ends), self._size), np.float32)
        if len(self._tail) != len(channels):
            self._tail = np.zeros((len(channels), self._size), np.float32)
        if ends:
            probes[:, 0] = self._up_to(channels, ends[0])
            for channel, own in zip(channels, probes, strict=True):
                hops = channel[ends[0] : ends[-1]].reshape(-1, self._hop)
                own[1:] = hops[:, -self._size :]
        self._tail = self._up_to(channels, len(channels[0]))
        return probes

    def _up_to(self, channels: Channels, stop: int) -> np.ndarray:
        """A copy of the samples of a probe that ends at ``stop`` in this block."""
        own = samples_between(channels, max(0, stop - self._size), stop)
        return np.concatenate([self._tail[:, stop:], own], 1)


def samples_between(channels: Channels, start: int, stop: int) -> Channels:
    if isinstance(channels, np.ndarray):
        return channels[:, start:stop]
    return tuple(channel[start:stop] for channel in channels)
