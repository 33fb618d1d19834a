"""The design of the constant-Q transforms: their bins, their kernels and their framing.

Only the top octave has kernels. Each octave below reads the signal at half the rate of the last.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from torchchord.core.errors import UsageError
from torchchord.dsp.framing import CHROMA_ATTENUATION_DB, HOP_SECONDS, Framing, row_matrices


class Octaves(NamedTuple):
    """A transform's sizes at the downsampled ``rate``."""

    octaves: int
    rate: float
    #: In Hz: the highest frequency that counts.
    top: float
    #: Samples to each side of a kernel's centre.
    half: int
    attenuation: float = CHROMA_ATTENUATION_DB

    @property
    def halving(self) -> np.ndarray:
        """The low-pass filter that halves the rate from one octave to the next."""
        return row_matrices(2, self.top / 2 / self.rate, self.attenuation)

    @property
    def offset(self) -> int:
        """Windows share a centre if an octave's start is twice the lower octave's, plus this."""
        return self.half + self.halving.shape[1] // 2

    def framing(self, sample_rate: int, factor: int, step: int, centre: int, ends: int) -> Framing:
        """The framing whose first frame is centred on the downsampled sample ``centre``."""
        slowest, row = 2 ** (self.octaves - 1), self.halving.shape[1]
        middle = slowest * self.half + (slowest - 1) * row // 2
        overlap = math.ceil((2 * slowest * self.half + 2 * (slowest - 1) * row) / step)
        sizes = step, middle - centre, overlap, 2 * middle
        return Framing(sample_rate, factor, self.top, *sizes, self.attenuation, ends)


# The transform under the chroma of Oudre et al.

BINS_PER_OCTAVE = 36
OCTAVES = 3
LOWEST_NOTE = 38  # D2
LOWEST_HZ = 440 * 2 ** ((LOWEST_NOTE - 69 - 1 / 3) / 12)
#: Resampled samples that the reference drops, where its resampler has read its own zero padding.
RESAMPLER_MARGIN = 16
_TOP_OCTAVE_HZ, _TOP_HZ = LOWEST_HZ * 2 ** (OCTAVES - 1), 600.0
_QUALITY = 1 / (2 ** (1 / BINS_PER_OCTAVE) - 1)
#: A long window hears a struck chord before its time, so each frame looks this far back.
_LAG_SECONDS = 0.035


def _first_factor(sample_rate: int) -> int:
    """The even factor, or 1, that brings the rate to 2,756 Hz or a little more."""
    return max(1, 2 * int(sample_rate / 5512.5))


def _stride(sample_rate: int) -> int:
    # Each octave halves the hop, so it must be a multiple of four at the first rate.
    unit = _first_factor(sample_rate) * 2 ** (OCTAVES - 1)
    return unit * round(HOP_SECONDS * sample_rate / unit)


def _kernel_sizes(rate: float, hertz: float) -> tuple[int, int]:
    """The length of nnAudio's kernel for a frequency, and the power of two that it is padded to."""
    length = math.ceil(_QUALITY * rate / hertz)
    return length, 1 << (length - 1).bit_length()


def chroma_octaves(rate: float) -> Octaves:
    length, width = _kernel_sizes(rate, _TOP_OCTAVE_HZ)
    return Octaves(OCTAVES, rate, _TOP_HZ, min(length // 2 + 1, width // 2))


@functools.lru_cache(maxsize=16)
def chroma_kernels(rate: float) -> np.ndarray:
    """nnAudio's kernels, (octaves, window, 72): 36 real parts, then 36 imaginary parts."""
    from nnAudio.utils import create_cqt_kernels

    kernels, width, *_ = create_cqt_kernels(
        _QUALITY, rate, _TOP_OCTAVE_HZ, BINS_PER_OCTAVE, BINS_PER_OCTAVE
    )
    half = chroma_octaves(rate).half
    used = kernels[:, width // 2 - half : width // 2 + half]
    # Without their mean the kernels are deaf to a DC offset.
    used = used - used.mean(1, keepdims=True)
    return np.stack([np.concatenate([used.real, used.imag]).T] * OCTAVES)


def constant_q_framing(sample_rate: int) -> Framing:
    factor = _first_factor(sample_rate)
    rate, step = sample_rate / factor, _stride(sample_rate) // factor
    centre = step // 2 - round(_LAG_SECONDS * rate)
    return chroma_octaves(rate).framing(sample_rate, factor, step, centre, ends=1)


def resampling_factor(sample_rate: int) -> int:
    return max(1, _first_factor(sample_rate) // 2)


def reference_framing(sample_rate: int) -> Framing:
    """Nothing is downsampled here: torchaudio's resampler does that in the reference's analysis."""
    factor, step = resampling_factor(sample_rate), _stride(sample_rate)
    length, width = _kernel_sizes(sample_rate / factor, LOWEST_HZ)
    lead = (RESAMPLER_MARGIN + width // 2) * factor - step // 2 + round(_LAG_SECONDS * sample_rate)
    reach = (2 * RESAMPLER_MARGIN + width) * factor
    window = reach - (width - length) // 2 * factor
    return Framing(sample_rate, 1, sample_rate / 2, step, lead, math.ceil(reach / step), window)


# A transform whose bins and hop are the user's.

#: More than chroma needs: a spectrum shows weak bins, and its lowest bins pass many filters.
_ATTENUATION_DB = 70
#: In cycles per sample: the top bin's limit after downsampling, and its limit in the input.
_ROOMY, _HIGHEST = 0.4, 0.48


class Bins(NamedTuple):
    #: A MIDI number.
    lowest_note: float
    octaves: int
    per_octave: int
    #: In semitones from A = 440 Hz.
    tuning: float

    def hertz(self) -> np.ndarray:
        octaves = np.arange(self.octaves * self.per_octave) / self.per_octave
        return 440 * 2 ** ((self.lowest_note + self.tuning - 69) / 12 + octaves)

    @property
    def quality(self) -> float:
        """The cycles in a window: a bin's frequency over half the span of its neighbours."""
        ratio = 4 ** (1 / self.per_octave)
        return (ratio + 1) / (ratio - 1)

    @property
    def top(self) -> float:
        """In Hz, where the highest bin's response has fallen by half."""
        return float(self.hertz()[-1]) * (1 + 1 / self.quality)

    def at(self, rate: float) -> Octaves:
        half = math.ceil(self.quality * rate / self.hertz()[-self.per_octave] / 2)
        return Octaves(self.octaves, rate, self.top, half, _ATTENUATION_DB)

    def kernels(self, framing: Framing) -> np.ndarray:
        """(octaves, window, 2 * bins), real then imaginary: ``quality`` cycles under a Hann window.

        As in librosa, a window sums to the root of its length at the waveforms' own rate.
        """
        half, cycles = self.at(framing.rate).half, self.hertz()[-self.per_octave :] / framing.rate
        time, lengths = np.arange(-half, half)[:, None], self.quality / cycles
        windows = np.cos(np.pi * (time / lengths).clip(-0.5, 0.5)) ** 2
        waves = windows / windows.sum(0) * np.exp(2j * np.pi * cycles * time)
        waves = waves * np.sqrt(
            lengths * framing.factor * 2 ** np.arange(self.octaves)[:, None, None]
        )
        return np.concatenate([waves.real, waves.imag], 2)

    def framing(self, sample_rate: int, hop: float) -> Framing:
        if self.top > _HIGHEST * sample_rate:
            raise UsageError(
                f"the bins reach {self.top:.0f} Hz, which is too high for a sample rate of "
                f"{sample_rate} Hz; take fewer octaves or a lower lowest_note"
            )
        stride = round(hop * sample_rate)
        most = max(1, int(_ROOMY * sample_rate / self.top))
        factor = max(divisor for divisor in range(1, most + 1) if stride % divisor == 0)
        return self.at(sample_rate / factor).framing(
            sample_rate, factor, stride // factor, 0, ends=0
        )
