"""The sizes of a constant-Q spectrum whose bins and hop are the user's."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchchord.errors import UsageError
from torchchord.lowering.constant_q import octaves_layout
from torchchord.lowering.filters import row_matrices
from torchchord.lowering.layout import Layout

#: Chroma gets by with less. A spectrum shows weak bins, and its lowest pass many filters.
ATTENUATION_DB = 70
#: In cycles per sample: how high decimation may bring the top bin, and how high it may be at all.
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

    def half_window(self, rate: float) -> int:
        """Samples to each side of the centre of the top octave's kernels."""
        return math.ceil(self.quality * rate / self.hertz()[-self.per_octave] / 2)

    def halving_passband(self, rate: float) -> float:
        """Of the filter between octaves, in cycles per sample."""
        return self.top / 2 / rate

    def layout(self, sample_rate: int, hop: float) -> Layout:
        if self.top > _HIGHEST * sample_rate:
            raise UsageError(
                f"the bins reach {self.top:.0f} Hz, which is too high for a sample rate of "
                f"{sample_rate} Hz; take fewer octaves or a lower lowest_note"
            )
        stride = round(hop * sample_rate)
        most = max(1, int(_ROOMY * sample_rate / self.top))
        factor = max(divisor for divisor in range(1, most + 1) if stride % divisor == 0)
        rate = sample_rate / factor
        half = self.half_window(rate)
        row = row_matrices(2, self.halving_passband(rate), ATTENUATION_DB).shape[1]
        sizes = octaves_layout(self.octaves, half, row, stride // factor, centre=0)
        return Layout(sample_rate, factor, self.top, *sizes, ATTENUATION_DB, ends=0)
