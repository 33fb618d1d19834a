"""Constant-Q chroma, the front end of Oudre et al."""

from __future__ import annotations

from collections.abc import Collection

import torch
from torch import Tensor, nn

from torchchord.core.frames import Frames
from torchchord.core.options import Trainable, checked_trainable
from torchchord.core.tensors import (
    TINY,
    framed,
    leading,
    magnitude,
    positive,
    register,
    unrolled,
    zero_padding,
)
from torchchord.dsp import constant_q as design
from torchchord.dsp.constant_q import (
    BINS_PER_OCTAVE,
    LOWEST_HZ,
    LOWEST_NOTE,
    OCTAVES,
    RESAMPLER_MARGIN,
    reference_framing,
    resampling_factor,
)
from torchchord.dsp.framing import FramingRule
from torchchord.features.downsampling import downsample, joined_matrix
from torchchord.features.front_end import SILENCE, FrontEnd, finished, spike_gains
from torchchord.features.onsets import OnsetBands
from torchchord.features.tuning import retuning_matrix
from torchchord.features.waveforms import torchaudio_for
from torchchord.kernels.operator import operator

BINS = BINS_PER_OCTAVE * OCTAVES


@operator("constant_q.constant_q")
def constant_q(
    samples: Tensor, kernels: Tensor, halving: Tensor, offset: int, step: int, count: int
) -> Tensor:
    """(batch, samples) to (batch, count, bins), by the sizes of a ``dsp.constant_q.Octaves``."""
    batch, phases, octaves = samples.shape[0], 1, []
    for halvings, own in enumerate(kernels):
        if halvings:
            if step % 2:  # an odd step cannot be halved, so odd frames get a shifted signal
                samples = torch.cat([samples, samples.roll(-step, 1)])
                phases, step = 2 * phases, 2 * step
            samples, step = downsample(samples, halving), step // 2
        start = (2 ** (len(kernels) - 1 - halvings) - 1) * offset
        # Extra windows, because torch.compile specialises on a size of 1.
        windows = framed(samples, start, len(own), step, count // phases + 2 * (phases > 1))
        sizes = magnitude(*(windows.contiguous() @ own).chunk(2, 2))
        if phases > 1:
            by_frame = torch.einsum("pbtk->btpk", sizes.unflatten(0, (phases, batch)))
            sizes = leading(unrolled(by_frame), count)
        octaves.append(sizes)
    return torch.cat(octaves[::-1], 2)


class Transform(nn.Module):
    """``constant_q`` for one set of sizes. The front end owns the kernels, since they may learn."""

    halving: Tensor

    def __init__(self, octaves: design.Octaves, step: int) -> None:
        super().__init__()
        self.offset, self.step = octaves.offset, step
        register(self, "halving", joined_matrix(octaves.halving))

    def forward(self, samples: Tensor, kernels: Tensor, count: int) -> Tensor:
        kernels, halving = kernels.to(samples.dtype), self.halving.to(samples.dtype)
        return constant_q(samples, kernels, halving, self.offset, self.step, count)


def chroma_fold(bass: bool) -> Tensor:
    """(bins, 12 or 24): each note's own bin goes to its pitch class, low notes a little more."""
    bins = torch.arange(BINS)
    fold = torch.zeros(BINS, 12)
    weights = (bins % 3 == 1) * 2 ** (-bins / (4 * BINS_PER_OCTAVE))
    fold[bins, (bins // 3 + LOWEST_NOTE) % 12] = weights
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
        sample_rate: int | None,
        framing_rule: FramingRule,
        bass: bool,
        tuning: float | None,
        trainable: Collection[str],
    ) -> None:
        super().__init__(sample_rate, framing_rule, tuning)
        register(self, "peaks", peak_matrix())
        # At log 0 no gradient could ever move a weight, so a trainable fold starts just above.
        floor = 1e-3 if "fold" in trainable else 1e-9
        register(self, "log_fold", chroma_fold(bass).clamp_min(floor).log(), "fold" in trainable)
        self.bands = OnsetBands(self.framing)

    def finish(self, spectrum: Frames, *, fixed_hop: bool = False) -> Frames:
        values = spectrum.values
        peaks = values.amax(2, keepdim=True)
        gains = spike_gains(peaks, spectrum.lengths)
        tuning = self._tuning(values, spectrum.lengths, gains)
        fold = retuning_matrix(tuning, BINS) @ positive(self.log_fold).to(values.dtype)
        chroma = tonal_chroma(values, self.peaks.to(values.dtype), fold)
        chroma = zero_padding(chroma * (gains * (peaks > SILENCE)), spectrum.lengths)
        around = torch.nn.functional.pad(chroma, (0, 0, 1, 1))
        chroma = (around[:, :-2] + chroma + around[:, 2:]) / 3
        return finished(spectrum, chroma, tuning)


class CQTChroma(ConstantQFrontEnd):
    """Tuned 12-bin chroma from three octaves above D2, by decimation and matrix products.

    Args:
        sample_rate: of the waveforms, in Hz. If it is left out, each call must state it.
        bass: add the lowest octave as 12 more values.
        tuning: the pitch of A in Hz. None finds it for each song, within a quarter tone of 440.
        trainable: True, or any of ``"kernels"`` and ``"fold"``.
    """

    kernels: Tensor

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        bass: bool = False,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("kernels", "fold"))
        super().__init__(sample_rate, design.constant_q_framing, bass, tuning, trainable)
        self.transform = Transform(design.chroma_octaves(self.framing.rate), self.framing.step)
        kernels = torch.from_numpy(design.chroma_kernels(self.framing.rate))
        register(self, "kernels", kernels, "kernels" in trainable)

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        return self.transform(samples, self.kernels, count)


def _forget_buffers(module: nn.Module) -> None:
    """Keep derived kernels out of the ``state_dict``."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        register(module, name, buffer)


class ReferenceChroma(ConstantQFrontEnd):
    """A slower :class:`CQTChroma` with the same arguments, built from torchaudio and nnAudio."""

    def __init__(
        self,
        sample_rate: int | None = None,
        *,
        bass: bool = False,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        from nnAudio.features.cqt import CQT1992v2

        trainable = checked_trainable(trainable, ("kernels", "fold"))
        super().__init__(sample_rate, reference_framing, bass, tuning, trainable)
        self.factor = resampling_factor(self.sample_rate)
        torchaudio = torchaudio_for("the reference front end", "use another front end")
        self.resample = torchaudio.transforms.Resample(self.factor, 1)
        self.cqt = CQT1992v2(
            sr=self.sample_rate / self.factor,
            hop_length=self.stride // self.factor,
            fmin=LOWEST_HZ,
            n_bins=BINS,
            bins_per_octave=BINS_PER_OCTAVE,
            center=False,
            trainable="kernels" in trainable,
            output_format="Complex",
            verbose=False,
        )
        _forget_buffers(self.resample)
        _forget_buffers(self.cqt)

    def _spectrum(self, samples: Tensor, count: int) -> Tensor:
        low = self._resampled(samples.to(self.log_fold.dtype))[:, RESAMPLER_MARGIN:]
        # nnAudio's own magnitude has no finite gradient at zero.
        parts = leading(self.cqt(low, normalization_type="convolutional").transpose(1, 2), count)
        return magnitude(*parts.to(samples.dtype).contiguous().unbind(-1))

    def _resampled(self, samples: Tensor) -> Tensor:
        """What ``self.resample`` computes. Its call would tie a compiled program to one length."""
        if self.factor == 1:
            return samples
        kernel, width = self.resample.kernel, self.resample.width
        padded = nn.functional.pad(samples[:, None], (width, width + self.factor))
        return nn.functional.conv1d(padded, kernel, stride=self.factor)[:, 0]
