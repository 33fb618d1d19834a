"""How a front end wants its samples: the rate, the filter, and the margins of each frame."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchchord.core.errors import UsageError
from torchchord.core.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

#: The hop of Oudre et al. Each front end takes the nearest whole number of its own samples.
HOP_SECONDS = 4096 / 44100
#: The least by which aliases are weakened, unless a front end asks for more.
CHROMA_ATTENUATION_DB = 40
#: Outputs per row of the product. Fewer would waste vector lanes, more would multiply zeros.
_ROW_OUTPUTS = 8


def lowpass_taps(
    factor: int, passband: float, attenuation: float = CHROMA_ATTENUATION_DB
) -> np.ndarray:
    """A Kaiser filter that keeps aliases out of ``passband`` (in cycles per input sample).

    It spans a whole number of rows, and attenuates as much as that length allows.
    """
    gain_per_row = 2.285 * 2 * math.pi * (1 - 2 * passband * factor) * _ROW_OUTPUTS
    rows = math.ceil((attenuation - 8) / gain_per_row)
    half = rows * _ROW_OUTPUTS * factor // 2
    window = np.kaiser(2 * half + 1, 0.1102 * (rows * gain_per_row - 0.7))
    taps = np.sinc(np.arange(-half, half + 1) / factor) * window
    return taps / taps.sum()


@functools.lru_cache(maxsize=64)
def row_matrices(
    factor: int, passband: float, attenuation: float = CHROMA_ATTENUATION_DB
) -> np.ndarray:
    """(2, size, outputs): with the samples as rows of ``size``, the filter is two products.

    Row ``r`` of the output is ``rows[r] @ matrices[0] + rows[r + 1] @ matrices[1]``, so overlapping
    windows are never copied. Output ``j`` is centred on input ``j * factor + size / 2``.
    """
    taps = lowpass_taps(factor, passband, attenuation) if factor > 1 else np.array([0, 1.0, 0])
    size = len(taps) - 1
    columns = np.zeros((2 * size, size // factor), np.float32)
    for column in range(size // factor):
        columns[column * factor : column * factor + len(taps), column] = taps
    return columns.reshape(2, size, -1)


@dataclass(frozen=True)
class Framing:
    """``step``, ``lead``, ``overlap`` and ``window`` describe the downsampled samples.

    Frames ``a`` to ``b`` need only those from ``a * step`` to ``(b + overlap) * step``.
    """

    sample_rate: int
    factor: int
    #: In Hz: what the decimation keeps free of aliases.
    passband: float
    #: Samples per frame.
    step: int
    #: Samples that stand before the song's start.
    lead: int
    #: Steps that follow the last frame's own.
    overlap: int
    #: Samples from a frame's first on that have any weight in it.
    window: int
    #: In dB: the least by which the decimation weakens aliases.
    attenuation: float = CHROMA_ATTENUATION_DB
    #: 0 pads a song with zeros. 1 repeats its first and last samples, so that a DC offset
    #: makes no click.
    ends: int = 1

    @property
    def rate(self) -> float:
        """Downsampled samples per second."""
        return self.sample_rate / self.factor

    @property
    def stride(self) -> int:
        """Input samples per frame."""
        return self.step * self.factor

    @property
    def matrices(self) -> np.ndarray:
        return row_matrices(self.factor, self.passband / self.sample_rate, self.attenuation)

    @property
    def taps(self) -> np.ndarray:
        """The taps of the filter before downsampling. Their number is odd; the outer two are 0."""
        return np.append(self.matrices[0, :, 0], self.matrices[1, 0, 0])

    @property
    def spare(self) -> int:
        """Outputs to drop first. They pad the lead-in, so that the song starts a new row."""
        outputs = self.matrices.shape[2]
        return -(self.lead + outputs // 2) % outputs

    @property
    def before(self) -> int:
        """Copies of the first input sample to put in front."""
        return (self.lead + self.spare) * self.factor + self.matrices.shape[1] // 2

    @property
    def after(self) -> int:
        """Copies of the last input sample that are enough to complete the last frame."""
        return (self.span(1) - self.lead) * self.factor + 2 * self.matrices.shape[1]

    def frames(self, samples: int) -> int:
        """The number of frames in a song that has ``samples`` input samples."""
        return (samples + self.stride - 1) // self.stride

    def needed(self, frames: int) -> int:
        """How many input samples complete the windows of the first ``frames`` frames."""
        _, size, outputs = self.matrices.shape
        rows = -(-(self.spare + (frames - 1) * self.step + self.window) // outputs)
        return (rows + 1) * size - self.before

    def span(self, frames: int) -> int:
        """How many downsampled samples a run of ``frames`` frames needs."""
        return (frames + self.overlap) * self.step


#: From a sample rate to the framing there. It can be pickled, and loads without torch.
FramingRule = Callable[[int], Framing]


def checked_rate(sample_rate: object) -> int:
    if not (
        isinstance(sample_rate, numbers.Real)
        and MIN_SAMPLE_RATE <= float(sample_rate) <= MAX_SAMPLE_RATE
        and sample_rate == math.floor(sample_rate)
    ):
        raise UsageError(
            f"sample_rate must be a whole number of Hz within the limits of "
            f"{MIN_SAMPLE_RATE} and {MAX_SAMPLE_RATE}, not {sample_rate!r}"
        )
    return int(float(sample_rate))
