"""Constant-Q chroma, the front end of Oudre et al."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchchord.features.decimation import Decimator, decimate
from torchchord.features.front_end import SILENCE, FrontEnd, magnitude
from torchchord.features.spikes import without_spikes
from torchchord.features.tuning import in_hertz, retuning_matrix
from torchchord.frames import Frames, newest_frames
from torchchord.lowering.constant_q import (
    BINS_PER_OCTAVE,
    LOWEST_NOTE,
    OCTAVES,
    QUALITY,
    TOP_OCTAVE_HZ,
    constant_q_layout,
    half_window,
    halving_passband,
)
from torchchord.lowering.layout import LayoutRule
from torchchord.operators import Operator
from torchchord.options import ASSUMED_RATE, Trainable, checked_trainable
from torchchord.tensors import TINY, framed, hold, leading, positive, unrolled, zero_padding

BINS = BINS_PER_OCTAVE * OCTAVES


@functools.lru_cache(maxsize=16)
def octave_kernels(rate: float) -> Tensor:
    """nnAudio's kernels for the top octave, (window, 72): 36 real parts, then 36 imaginary.

    At half the rate the same kernels serve the octave below.
    """
    from nnAudio.utils import create_cqt_kernels

    kernels, width, *_ = create_cqt_kernels(
        QUALITY, rate, TOP_OCTAVE_HZ, BINS_PER_OCTAVE, BINS_PER_OCTAVE
    )
    half = half_window(rate)
    used = kernels[:, width // 2 - half : width // 2 + half]
    # Without their mean the kernels are deaf to a DC offset.
    used = used - used.mean(1, keepdims=True)
    return torch.from_numpy(np.concatenate([used.real, used.imag]).T.copy())


def constant_q(
    samples: Tensor, kernels: Tensor, halving: Tensor, offset: int, step: int, count: int
) -> Tensor:
    """(batch, samples) to (batch, count, bins), from the top octave's kernels down.

    To share their centre, an octave's windows start ``offset`` plus twice as late as those below.
    """
    batch, phases, octaves = samples.shape[0], 1, []
    for halvings, own in enumerate(kernels):
        if halvings:
            if step % 2:  # it cannot be halved, so every other frame gets a signal of its own
                samples = torch.cat([samples, samples.roll(-step, 1)])
                phases, step = 2 * phases, 2 * step
            samples, step = decimate(samples, halving), step // 2
        start = (2 ** (len(kernels) - 1 - halvings) - 1) * offset
        # A spare window: a compiler would treat a single one apart.
        windows = framed(samples, start, len(own), step, count // phases + 2 * (phases > 1))
        sizes = magnitude(*(windows.contiguous() @ own).chunk(2, 2))
        if phases > 1:
            by_frame = sizes.unflatten(0, (phases, batch)).permute(1, 2, 0, 3)
            sizes = leading(unrolled(by_frame), count)
        octaves.append(sizes)
    return torch.cat(octaves[::-1], 2)


CONSTANT_Q = Operator(
    constant_q,
    lambda samples, *rest: samples.new_empty(samples.shape[0], rest[-1], BINS),
    "constant_q",
    7e-9,
)


def chroma_fold(bass: bool) -> Tensor:
    """(bins, 12 or 24): each note's own bin goes to its pitch class, low notes a little more."""
    bins = torch.arange(BINS)
    fold = torch.zeros(BINS, 12)
    fold[bins, (bins // 3 + LOWEST_NOTE) % 12] = (bins % 3 == 1) * 2 ** (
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
    """The stage that the fast and the reference CQT share: tuning and folding."""

    log_fold: Tensor
    peaks: Tensor

    def __init__(
        self,
        sample_rate: int,
        layout_rule: LayoutRule,
        bass: bool,
        tuning: float | None,
        trainable: Collection[str],
    ) -> None:
        super().__init__(sample_rate, layout_rule, tuning)
        hold(self, "peaks", peak_matrix())
        # At log 0 no gradient could ever move a weight, so a trainable fold starts just above.
        floor = 1e-3 if "fold" in trainable else 1e-9
        hold(self, "log_fold", chroma_fold(bass).clamp_min(floor).log(), "fold" in trainable)

    def finish_newest(self, spectrum: Frames, count: int | None) -> Frames:
        spectrum = spectrum.with_values(without_spikes(spectrum.values, spectrum.lengths))
        tuning = self._tuning(spectrum.values, spectrum.lengths)
        spectrum = newest_frames(spectrum, count and count + 1)  # the mean below reads one more
        values = spectrum.values
        fold = retuning_matrix(tuning, BINS) @ positive(self.log_fold).to(values.dtype)
        audible = values.amax(2, keepdim=True) > SILENCE
        chroma = tonal_chroma(values, self.peaks.to(values.dtype), fold)
        chroma = zero_padding(chroma * audible, spectrum.lengths)
        around = torch.nn.functional.pad(chroma, (0, 0, 1, 1))
        chroma = (around[:, :-2] + chroma + around[:, 2:]) / 3
        return replace(newest_frames(spectrum.with_values(chroma), count), tuning=in_hertz(tuning))


class CQTChroma(ConstantQFrontEnd):
    """Tuned 12-bin chroma from three octaves above D2, by decimation and matrix products.

    Args:
        sample_rate: of the waveforms, in Hz.
        bass: add the lowest octave as 12 more values.
        tuning: the pitch of A in Hz. None finds it for each song, within a quarter tone of 440.
        trainable: True, or any of ``"kernels"`` and ``"fold"``.
    """

    kernels: Tensor

    def __init__(
        self,
        sample_rate: int = ASSUMED_RATE,
        *,
        bass: bool = False,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("kernels", "fold"))
        super().__init__(sample_rate, constant_q_layout, bass, tuning, trainable)
        rate = self.layout.rate
        self.halve = Decimator(2, halving_passband(rate))
        self.offset = half_window(rate) + self.halve.size // 2
        kernels = octave_kernels(rate).expand(OCTAVES, -1, -1)
        hold(self, "kernels", kernels, "kernels" in trainable)

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        kernels, halving = self.kernels.to(samples.dtype), self.halve.matrix.to(samples.dtype)
        step = self.layout.step
        return CONSTANT_Q.where_plain(samples, kernels, halving, self.offset, step, count)
