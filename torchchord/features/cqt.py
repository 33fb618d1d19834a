"""Constant-Q chroma, the front end of Oudre et al."""

from __future__ import annotations

import functools
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torchchord._tensors import TINY, hold, positive, zero_padding
from torchchord.features.decimation import Cascade
from torchchord.features.front_end import HOP_SECONDS, SILENCE, FrontEnd, magnitude
from torchchord.features.tuning import estimate_tuning, retuning_matrix
from torchchord.frames import Frames

BINS_PER_OCTAVE = 36
OCTAVES = 3
BINS = BINS_PER_OCTAVE * OCTAVES
_LOWEST_NOTE = 38  # D2
LOWEST_HZ = 440 * 2 ** ((_LOWEST_NOTE - 69 - 1 / 3) / 12)
_TOP_HZ = 600.0
#: A long window hears a struck chord before its time, so each frame looks this far back.
LAG_SECONDS = 0.035
_LOWEST_RATE = 44100 / 32


def decimation_factors(sample_rate: int) -> tuple[int, int]:
    """Two whole factors that bring the rate to 1,378 Hz or a little more."""
    total = int(sample_rate / _LOWEST_RATE)
    return (total // 2, 2) if total >= 8 else (1, total)


@functools.lru_cache(maxsize=16)
def octave_kernels(rate: float) -> tuple[Tensor, ...]:
    """nnAudio's kernels, per octave a (window, 72) matrix: 36 real parts, then 36 imaginary."""
    from nnAudio.utils import create_cqt_kernels

    quality = 1 / (2 ** (1 / BINS_PER_OCTAVE) - 1)
    kernels, width, _, _ = create_cqt_kernels(quality, rate, LOWEST_HZ, BINS, BINS_PER_OCTAVE)
    matrices = []
    for octave in np.split(kernels, OCTAVES):
        half = width // 2 - int(np.flatnonzero(np.abs(octave).sum(0))[0]) + 1
        padded = np.pad(octave, ((0, 0), (2, 2)))
        used = padded[:, width // 2 + 2 - half : width // 2 + 2 + half]
        matrices.append(torch.from_numpy(np.concatenate([used.real, used.imag]).T.copy()))
    return tuple(matrices)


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


def tonal_part(spectrum: Tensor, peaks: Tensor) -> Tensor:
    """What stands above the broad floor that drums leave, still in proportion to the level.

    Taking roots first keeps one loud note from hiding the rest of the chord.
    """
    roots = (spectrum + TINY).sqrt()
    return (roots @ peaks).relu() * roots.mean(-1, keepdim=True)


class ConstantQFrontEnd(FrontEnd):
    """The half that the fast and the reference CQT share: tuning and folding."""

    log_fold: Tensor
    peaks: Tensor

    def __init__(self, sample_rate: int, bass: bool, trainable: Collection[str]) -> None:
        super().__init__(sample_rate)
        first, second = decimation_factors(self.sample_rate)
        self.stride = first * second * round(HOP_SECONDS * self.sample_rate / (first * second))
        hold(self, "peaks", peak_matrix())
        # At log 0 no gradient could ever move a weight, so a trainable fold starts just above.
        floor = 1e-3 if "fold" in trainable else 1e-9
        hold(self, "log_fold", chroma_fold(bass).clamp_min(floor).log(), "fold" in trainable)

    def _finish(self, spectrum: Frames) -> Frames:
        values = zero_padding(spectrum.values, spectrum.lengths)
        tuning = estimate_tuning(values, spectrum.lengths)
        fold = retuning_matrix(tuning, BINS) @ positive(self.log_fold).to(values.dtype)
        audible = values.amax(2, keepdim=True) > SILENCE
        chroma = tonal_part(values, self.peaks.to(values.dtype)) @ fold * audible
        around = torch.nn.functional.pad(chroma, (0, 0, 1, 1))
        return spectrum.with_values((around[:, :-2] + chroma + around[:, 2:]) / 3)


class CQTChroma(ConstantQFrontEnd):
    """Tuned 12-bin chroma from three octaves above D2, by decimation and matrix products.

    Args:
        sample_rate: of the waveforms, in Hz.
        bass: add the lowest octave as 12 more values.
        trainable: any of ``"kernels"`` and ``"fold"``.
    """

    def __init__(
        self, sample_rate: int = 44100, *, bass: bool = False, trainable: Collection[str] = ()
    ) -> None:
        super().__init__(sample_rate, bass, trainable)
        self.cascade = Cascade(self.sample_rate, decimation_factors(self.sample_rate), _TOP_HZ)
        kernels = octave_kernels(self.cascade.rate)
        for octave, matrix in enumerate(kernels):
            hold(self, f"kernels{octave}", matrix, "kernels" in trainable)
        self.window = len(kernels[0])
        factor = self.cascade.factor
        self.lead_in = self.cascade.delay + self.window // 2 * factor - self.stride // 2
        self.lead_in += round(LAG_SECONDS * self.sample_rate)
        self.reach = self.cascade.reach + self.window * factor

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        low = self.cascade(samples)
        step = self.stride // self.cascade.factor
        octaves = []
        for octave in range(OCTAVES):
            kernels = getattr(self, f"kernels{octave}").to(low.dtype)
            start = (self.window - len(kernels)) // 2
            windows = low[:, start:].unfold(1, len(kernels), step)[:, :count]
            # Without their mean the kernels are deaf to a DC offset.
            octaves.append(windows.contiguous() @ (kernels - kernels.mean(0)))
        parts = torch.stack(octaves, 2).unflatten(3, (2, BINS_PER_OCTAVE))
        return magnitude(*parts.unbind(3)).flatten(2)
