"""The sizes of the constant-Q front ends."""

from __future__ import annotations

import math

from torchchord.lowering.filters import row_matrices
from torchchord.lowering.layout import HOP_SECONDS, Layout

BINS_PER_OCTAVE = 36
OCTAVES = 3
LOWEST_NOTE = 38  # D2
LOWEST_HZ = 440 * 2 ** ((LOWEST_NOTE - 69 - 1 / 3) / 12)
TOP_OCTAVE_HZ = LOWEST_HZ * 2 ** (OCTAVES - 1)
QUALITY = 1 / (2 ** (1 / BINS_PER_OCTAVE) - 1)
#: Resampled samples that the reference drops, where its resampler has read its own zero padding.
RESAMPLER_MARGIN = 16
_TOP_HZ = 600.0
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
    length = math.ceil(QUALITY * rate / hertz)
    return length, 1 << (length - 1).bit_length()


def half_window(rate: float) -> int:
    """Samples to each side of the centre of the top octave's kernels."""
    length, width = _kernel_sizes(rate, TOP_OCTAVE_HZ)
    return min(length // 2 + 1, width // 2)


def halving_passband(rate: float) -> float:
    """Of the filter between octaves, in cycles per sample."""
    return _TOP_HZ / 2 / rate


def octaves_layout(
    octaves: int, half: int, row: int, step: int, centre: int
) -> tuple[int, int, int, int]:
    """A layout's step, lead, overlap and window, if the first frame is centred on ``centre``.

    Each octave's windows reach ``half`` to each side, and its filter takes rows of ``row`` samples.
    """
    slowest = 2 ** (octaves - 1)
    middle = slowest * half + (slowest - 1) * row // 2
    reach = 2 * slowest * half + 2 * (slowest - 1) * row
    return step, middle - centre, -(-reach // step), 2 * middle


def constant_q_layout(sample_rate: int) -> Layout:
    factor = _first_factor(sample_rate)
    rate, step = sample_rate / factor, _stride(sample_rate) // factor
    row, centre = row_matrices(2, halving_passband(rate)).shape[1], step // 2
    sizes = octaves_layout(
        OCTAVES, half_window(rate), row, step, centre - round(_LAG_SECONDS * rate)
    )
    return Layout(sample_rate, factor, _TOP_HZ, *sizes)


def resampling_factor(sample_rate: int) -> int:
    return max(1, _first_factor(sample_rate) // 2)


def reference_layout(sample_rate: int) -> Layout:
    """The reference lowers nothing here: torchaudio's resampler does that in its analysis."""
    factor, step = resampling_factor(sample_rate), _stride(sample_rate)
    length, width = _kernel_sizes(sample_rate / factor, LOWEST_HZ)
    lead = (RESAMPLER_MARGIN + width // 2) * factor - step // 2 + round(_LAG_SECONDS * sample_rate)
    reach = (2 * RESAMPLER_MARGIN + width) * factor
    window = reach - (width - length) // 2 * factor
    return Layout(sample_rate, 1, sample_rate / 2, step, lead, -(-reach // step), window)
