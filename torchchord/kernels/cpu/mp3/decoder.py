"""The stages one after another, on some frames at a time, with the channels mixed on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.mp3.bits import as_words
from torchchord.kernels.cpu.mp3.frames import GRANULE, Format
from torchchord.kernels.cpu.mp3.imdct import MATRICES, SLOTS, add_samples
from torchchord.kernels.cpu.mp3.requantising import MOST_BANDS, Bands, add_spectrum, bands_of
from torchchord.kernels.cpu.mp3.side_information import RESERVOIR, SIDE, read_sides
from torchchord.kernels.cpu.mp3.synthesis import BANDS, joined_filters, synthesise

#: Both channels are read in every so many frames, to compare their phases.
_PROBED = 12


@inline
def _room() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.zeros((2, MOST_BANDS), np.int64), np.zeros(MOST_BANDS, "f4"), np.zeros(GRANULE, "i8")


@inline
def _coded_weight(side: Any, channel: int, weights: tuple[float, float]) -> float:
    """What a coded channel counts in ``left * L + right * R``. Of mid and side, one counts 0."""
    left, right = weights
    if side.mid_side:
        return (left - right if channel else left + right) / math.sqrt(2)
    return right if channel else left


@jit
def _both_channels(
    words: np.ndarray, sides: np.ndarray, format: Format, bands: Bands
) -> np.ndarray:
    """(2, lines): left and right of some granules in which both have one kind of block."""
    (factors, gains, lines), granules = _room(), sides[::_PROBED, 0]
    spectra = np.zeros((len(granules), 2, GRANULE), np.float32)
    for index, both in enumerate(granules):
        if both[0].start >= 0 and both[0].block_type == both[-1].block_type:
            for channel, side in enumerate(both):
                work = factors[channel], gains, lines
                add_spectrum(words, side, format, bands, 1.0, work, spectra[index, channel])
    out = np.empty((2, len(granules), bands.counts[0]), np.float32)
    for index, both in enumerate(granules):
        for line in range(out.shape[2]):
            one, other = spectra[index, 0, line], spectra[index, 1, line]
            if both[0].mid_side:
                one, other = (one + other) / math.sqrt(2), (one - other) / math.sqrt(2)
            out[0, index, line], out[1, index, line] = one, other
    return out.reshape(2, -1)


@jit
def _subband_samples(
    words: np.ndarray,
    sides: np.ndarray,
    format: Format,
    bands: Bands,
    weights: tuple[float, float],
    matrices: np.ndarray,
    samples: np.ndarray,
) -> bool:
    """Add the mix to (subbands, time) ``samples``. Says whether all granules were regular."""
    (factors, gains, lines), spectrum, regular = _room(), np.zeros(GRANULE, np.float32), True
    for granule, channels in enumerate(sides.reshape(-1, sides.shape[2])):
        for channel, side in enumerate(channels):
            weight = _coded_weight(side, channel, weights)
            if channels[0].start >= 0 and weight != 0:
                work = factors[channel], gains, lines
                regular &= add_spectrum(words, side, format, bands, weight, work, spectrum)
            # Channels with one kind of block are added before the IMDCT, and others after it.
            if channel == len(channels) - 1 or side.block_type != channels[-1].block_type:
                add_samples(spectrum, side.block_type, matrices, samples, SLOTS * granule)
                spectrum[: bands.counts[1]] = 0
    return regular


class Mp3Decoder:
    """Consecutive frames of one stream to its downsampled mix.

    Args:
        subbands: how many to read, from 1 to 32.
        taps: an odd number, of the low-pass filter before every ``factor``-th sample is kept.
        skipped: samples before the first that is kept.
    """

    def __init__(
        self, format: Format, subbands: int, taps: np.ndarray, factor: int, skipped: int
    ) -> None:
        self._format, self._bands, self._factor = format, bands_of(format, subbands), factor
        self._filters = joined_filters(tuple(taps.tolist()), subbands)
        self._reservoir = np.zeros(0, np.uint8)
        self._overlap = np.zeros((subbands, SLOTS), np.float32)
        self._slots = np.zeros((self._filters.shape[1] - 1, subbands), np.float32)
        #: The next sample to keep, counted from the first that is still to be made.
        self._next = skipped + len(taps) // 2

    def decode(
        self, data: np.ndarray, edges: np.ndarray, mix: Callable[[Any], list[float]]
    ) -> np.ndarray | None:
        """The frames that ``find_frames`` found in ``data``, or None if one is not regular.

        ``mix`` takes the covariance of two channels, and gives a weight for each.
        """
        format, data = self._format, data[: edges[-1]]
        sides = np.zeros((len(edges) - 1, format.granules, format.channels), SIDE)
        main, regular = read_sides(data, as_words(data), edges, format, self._reservoir, sides)
        if not regular:
            return None
        self._reservoir, arguments = main[-RESERVOIR:], (as_words(main), sides, format, self._bands)
        weights = [1.0, 0.0]
        if format.channels == 2:
            lines = _both_channels(*arguments)
            weights = mix(np.einsum("an,bn->ab", lines, lines).tolist())
        time = SLOTS * format.granules * len(sides)
        samples = np.zeros((len(self._overlap), time + SLOTS), np.float32)
        samples[:, :SLOTS] = self._overlap
        if not _subband_samples(*arguments, tuple(weights), MATRICES, samples):
            return None
        self._overlap = samples[:, time:]
        return self._synthesised(samples[:, :time])

    def flush(self) -> np.ndarray:
        """The samples that the filters still hold."""
        return self._synthesised(np.pad(self._overlap, ((0, 0), (0, len(self._slots)))))

    def _synthesised(self, samples: np.ndarray) -> np.ndarray:
        samples[1::2, 1::2] *= -1  # the frequency inversion of odd subbands
        slots = np.concatenate([self._slots, samples.T])
        out = synthesise(np.ascontiguousarray(slots), self._filters, self._next, self._factor)
        self._slots = slots[-len(self._slots) :]
        self._next += self._factor * len(out) - BANDS * samples.shape[1]
        return out
