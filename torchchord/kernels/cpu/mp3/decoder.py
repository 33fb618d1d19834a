"""Runs the stages of decoding on a block of frames, and mixes the channels on the way."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit, jit_in_place
from torchchord.kernels.cpu.mp3.bits import as_words
from torchchord.kernels.cpu.mp3.frames import GRANULE, Format
from torchchord.kernels.cpu.mp3.imdct import SLOTS, add_samples
from torchchord.kernels.cpu.mp3.requantising import MOST_BANDS, Bands, add_spectrum, bands_of
from torchchord.kernels.cpu.mp3.side_information import RESERVOIR, SHORT, SIDE, read_sides
from torchchord.kernels.cpu.mp3.synthesis import BANDS, joined_filters, past_slots, synthesise


class Room(NamedTuple):
    """Arrays in which a granule is decoded."""

    factors: np.ndarray
    gains: np.ndarray
    lines: np.ndarray
    spectrum: np.ndarray


def _room() -> Room:
    factors, gains = np.zeros((2, MOST_BANDS), np.int64), np.zeros(MOST_BANDS, np.float32)
    return Room(factors, gains, np.zeros(GRANULE, np.int64), np.zeros(GRANULE, np.float32))


@inline
def _coded_weight(side: Any, channel: int, sign: float) -> float:
    """A coded channel's weight in ``(L + sign * R) / 2``. Of mid and side, one has weight 0."""
    if side.mid_side:
        return (1 - sign if channel else 1 + sign) / math.sqrt(8)
    return (sign if channel else 1.0) / 2


@jit
def _left_and_right(
    words: np.ndarray, granules: np.ndarray, format: Format, bands: Bands, room: Room
) -> np.ndarray:
    """(2, granules, GRANULE) spectra. They are 0 where the channels' blocks differ in kind."""
    (factors, gains, lines, _), spectra = room, np.zeros((2, len(granules), GRANULE), np.float32)
    for index, both in enumerate(granules):
        left, right = spectra[0, index], spectra[1, index]
        if both[0].start >= 0 and both[0].block_type == both[-1].block_type:
            add_spectrum(words, both[0], format, bands, 1.0, (factors[0], gains, lines), left)
            add_spectrum(words, both[-1], format, bands, 1.0, (factors[1], gains, lines), right)
        if both[0].mid_side:
            for line in range(bands.counts[0]):
                mid, side = left[line] / math.sqrt(2), right[line] / math.sqrt(2)
                left[line], right[line] = mid + side, mid - side
        if both[0].block_type == SHORT:
            left[:3] = right[:3] = 0  # each of the three windows has a line for the DC offset
    return spectra


@jit_in_place
def _subband_samples(
    words: np.ndarray,
    sides: np.ndarray,
    format: Format,
    bands: Bands,
    signs: np.ndarray,
    samples: np.ndarray,
    first: int,
    room: Room,
) -> bool:
    """Add the mix to (subbands, time) ``samples``, from time ``first`` on.

    ``signs`` has the right channel's sign in each frame of ``sides``. Returns whether all granules
    were regular.
    """
    (factors, gains, lines, spectrum), regular = room, True
    for granule, channels in enumerate(sides.reshape(-1, sides.shape[2])):
        sign = signs[granule // sides.shape[1]]
        for channel, side in enumerate(channels):
            weight = _coded_weight(side, channel, sign) if len(channels) == 2 else 1.0
            if channels[0].start >= 0 and weight != 0:
                work = factors[channel], gains, lines
                regular &= add_spectrum(words, side, format, bands, weight, work, spectrum)
            # Channels with one kind of block are added before the IMDCT, and others after it.
            if channel == len(channels) - 1 or side.block_type != channels[-1].block_type:
                add_samples(spectrum, side.block_type, samples, first + SLOTS * granule)
                spectrum[: bands.counts[1]] = 0
    return regular


class Mp3Decoder:
    """Decodes consecutive frames of one stream to its downsampled mix.

    Args:
        subbands: how many to read, from 1 to 32.
        taps: the low-pass filter, of odd length. Every ``factor``-th output of it is kept.
        skipped: how many samples to drop at the start.
    """

    def __init__(
        self, format: Format, subbands: int, taps: np.ndarray, factor: int, skipped: int
    ) -> None:
        self._format, self._bands = format, bands_of(format, subbands)
        self._slots_to_skip, first = divmod(skipped + len(taps) // 2, BANDS)
        self._filters = joined_filters(tuple(taps.tolist()), subbands, factor, first)
        self._step = len(self._filters) * factor // BANDS
        self._reservoir = np.zeros(0, np.uint8)
        #: The slots that later outputs need, and then the overlap into the next granule.
        self._held = np.zeros((subbands, past_slots(len(taps)) + SLOTS), np.float32)

    def read(self, data: np.ndarray, edges: np.ndarray) -> bool:
        """Take the frames that ``find_frames`` found. Returns whether all are regular."""
        format, data = self._format, data[: edges[-1]]
        sides = np.zeros((len(edges) - 1, format.granules, format.channels), SIDE)
        main, regular = read_sides(data, as_words(data), edges, format, self._reservoir, sides)
        self._reservoir, self._words, self._sides = main[-RESERVOIR:], as_words(main), sides
        return bool(regular)

    def spectra(self, frames: np.ndarray, lowest: float, highest: float) -> np.ndarray:
        """(2, frames, lines): both channels between two frequencies, in some frames just read."""
        first, stop = (
            round(2 * GRANULE * hz / self._format.sample_rate) for hz in (lowest, highest)
        )
        bands = bands_of(self._format, math.ceil(stop / SLOTS))
        spectra: np.ndarray = _left_and_right(
            self._words, self._sides[frames, 0], self._format, bands, _room()
        )
        return spectra[..., first:stop]

    def decode(self, signs: np.ndarray) -> np.ndarray | None:
        """The mix of the frames just read, or None if a frame is not regular.

        ``signs`` has the right channel's sign in each frame.
        """
        format, sides = self._format, self._sides
        samples = np.pad(self._held, ((0, 0), (0, SLOTS * format.granules * len(sides))))
        first = self._held.shape[1] - SLOTS
        words, bands = self._words, self._bands
        if not _subband_samples(words, sides, format, bands, signs, samples, first, _room()):
            return None
        return self._synthesised(samples)

    def flush(self) -> np.ndarray:
        """The samples that the filters still hold."""
        silence = SLOTS + self._filters.shape[2] + self._step
        return self._synthesised(np.pad(self._held, ((0, 0), (0, silence))))

    def _synthesised(self, samples: np.ndarray) -> np.ndarray:
        """Synthesises what it can, and holds the rest. The last ``SLOTS`` await their overlap."""
        spare = samples.shape[1] - SLOTS - self._slots_to_skip - self._filters.shape[2]
        count = max(0, spare // self._step + 1)
        out: np.ndarray = synthesise(
            samples[:, self._slots_to_skip :], self._filters, self._step, count
        )
        used = self._slots_to_skip + count * self._step
        dropped = min(used, samples.shape[1] - SLOTS)
        self._held, self._slots_to_skip = samples[:, dropped:], used - dropped
        return out
