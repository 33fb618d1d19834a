"""Constant-Q chroma, the front end of Oudre et al."""

from __future__ import annotations

import functools
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torchchord.features.decimation import Decimator
from torchchord.features.front_end import HOP_SECONDS, SILENCE, FrontEnd, magnitude
from torchchord.features.tuning import estimate_tuning, retuning_matrix
from torchchord.frames import Frames
from torchchord.options import Trainable, checked_trainable
from torchchord.tensors import TINY, hold, positive, zero_padding

BINS_PER_OCTAVE = 36
OCTAVES = 3
BINS = BINS_PER_OCTAVE * OCTAVES
_LOWEST_NOTE = 38  # D2
LOWEST_HZ = 440 * 2 ** ((_LOWEST_NOTE - 69 - 1 / 3) / 12)
_TOP_HZ = 600.0
#: A long window hears a struck chord before its time, so each frame looks this far back.
LAG_SECONDS = 0.035


def first_factor(sample_rate: int) -> int:
    """The even factor, or 1, that brings the rate to 2,756 Hz or a little more."""
    return max(1, 2 * int(sample_rate / 5512.5))


@functools.lru_cache(maxsize=16)
def octave_kernels(rate: float) -> Tensor:
    """nnAudio's kernels for the top octave, (window, 72): 36 real parts, then 36 imaginary.

    At half the rate the same kernels serve the octave below.
    """
    from nnAudio.utils import create_cqt_kernels

    quality, lowest = 1 / (2 ** (1 / BINS_PER_OCTAVE) - 1), LOWEST_HZ * 2 ** (OCTAVES - 1)
    kernels, width, lengths, _ = create_cqt_kernels(
        quality, rate, lowest, BINS_PER_OCTAVE, BINS_PER_OCTAVE
    )
    half = min(int(lengths[0]) // 2 + 1, width // 2)
    used = kernels[:, width // 2 - half : width // 2 + half]
    # Without their mean the kernels are deaf to a DC offset.
    used = used - used.mean(1, keepdims=True)
    return torch.from_numpy(np.concatenate([used.real, used.imag]).T.copy())


def chroma_fold(bass: bool) -> Tensor:
    """(bins, 12 or 24): each note's own bin goes to its pitch class, low notes a little more."""
    bins = torch.arange(BINS)
    fold = torch.zeros(BINS, 12)
    fold[bins, (bins // 3 + _LOWEST_NOTE) % 12] = (bins % 3 == 1) * 2 ** (
        -bins / (4 * BINS_PER_OCTAVE)
    )
    return torch.cat([fold, fold * (bins < BINS_PER_OCTAVE)[:, None]], 1) if bass else fold


def peak_matrix() -> Tensor:
    """(bins, bins): each bin less 0.8 of the mean of the three semitones around it."""
    near = ((torch.arange(BINS)[:, None] - torch.arange(BINS)).abs() <= 4).float()
    return torch.eye(BINS) - 0.8 * near / near.sum(0)


def tonal_chroma(spectrum: Tensor, peaks: Tensor, fold: Tensor) -> Tensor:
    """Fold what stands above the broad floor that drums leave, in proportion to the level.

    Taking roots first keeps one loud note from hiding the rest of the chord.
    """
    roots = (spectrum + TINY).sqrt_()
    return (roots @ peaks).relu_() @ fold * roots.mean(-1, keepdim=True)


class ConstantQFrontEnd(FrontEnd):
    """The half that the fast and the reference CQT share: tuning and folding."""

    log_fold: Tensor
    peaks: Tensor

    def __init__(self, sample_rate: int, bass: bool, trainable: Collection[str]) -> None:
        super().__init__(sample_rate)
        # Each octave halves the hop, so it must be a multiple of four at the first rate.
        self.unit = first_factor(self.sample_rate) * 2 ** (OCTAVES - 1)
        self.hop_units = round(HOP_SECONDS * self.sample_rate / self.unit)
        hold(self, "peaks", peak_matrix())
        # At log 0 no gradient could ever move a weight, so a trainable fold starts just above.
        floor = 1e-3 if "fold" in trainable else 1e-9
        hold(self, "log_fold", chroma_fold(bass).clamp_min(floor).log(), "fold" in trainable)

    def _finish(self, spectrum: Frames) -> Frames:
        values = spectrum.values
        tuning = estimate_tuning(values, spectrum.lengths)
        fold = retuning_matrix(tuning, BINS) @ positive(self.log_fold).to(values.dtype)
        audible = values.amax(2, keepdim=True) > SILENCE
        chroma = tonal_chroma(values, self.peaks.to(values.dtype), fold)
        chroma = zero_padding(chroma * audible, spectrum.lengths)
        around = torch.nn.functional.pad(chroma, (0, 0, 1, 1))
        return spectrum.with_values((around[:, :-2] + chroma + around[:, 2:]) / 3)


class CQTChroma(ConstantQFrontEnd):
    """Tuned 12-bin chroma from three octaves above D2, by decimation and matrix products.

    Args:
        sample_rate: of the waveforms, in Hz.
        bass: add the lowest octave as 12 more values.
        trainable: True, or any of ``"kernels"`` and ``"fold"``.
    """

    kernels: Tensor

    def __init__(
        self, sample_rate: int = 44100, *, bass: bool = False, trainable: Trainable = False
    ) -> None:
        trainable = checked_trainable(trainable, ("kernels", "fold"))
        super().__init__(sample_rate, bass, trainable)
        factor = first_factor(self.sample_rate)
        rate = self.sample_rate / factor
        self.decimator = Decimator(factor, _TOP_HZ / self.sample_rate)
        self.halve = Decimator(2, _TOP_HZ / 2 / rate)
        kernels = octave_kernels(rate)
        hold(self, "kernels", kernels.expand(OCTAVES, -1, -1), "kernels" in trainable)
        self.step = self.hop_units * self.unit // factor
        # Where the first window starts at each rate, so that all three share their centre.
        half, delay = len(kernels) // 2, self.halve.size // 2
        self.starts = (3 * (half + delay), half + delay, 0)
        self.lead = self.starts[0] + half - self.step // 2 + round(LAG_SECONDS * rate)
        self.reach = 8 * half + 6 * self.halve.size

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        octaves = []
        for halvings, kernels in enumerate(self.kernels.to(samples.dtype)):
            samples = self.halve(samples) if halvings else samples
            windows = samples[:, self.starts[halvings] :].unfold(
                1, len(kernels), self.step >> halvings
            )
            octaves.append(windows[:, :count].contiguous() @ kernels)
        parts = torch.stack(octaves[::-1], 2).unflatten(3, (2, BINS_PER_OCTAVE))
        return magnitude(*parts.unbind(3)).flatten(2)
