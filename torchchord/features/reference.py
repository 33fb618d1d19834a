"""The same constant-Q chroma from stock parts: torchaudio's resampler and nnAudio's CQT."""

from __future__ import annotations

from torch import Tensor, nn

from torchchord.core.options import ASSUMED_RATE, Trainable, checked_trainable
from torchchord.core.tensors import leading, magnitude, register
from torchchord.dsp.constant_q import (
    BINS_PER_OCTAVE,
    LOWEST_HZ,
    RESAMPLER_MARGIN,
    reference_framing,
    resampling_factor,
)
from torchchord.features.cqt import BINS, ConstantQFrontEnd
from torchchord.features.waveforms import torchaudio_for


def _forget_buffers(module: nn.Module) -> None:
    """Keep derived kernels out of the ``state_dict``."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        register(module, name, buffer)


class ReferenceChroma(ConstantQFrontEnd):
    """What :class:`CQTChroma` computes, the plain and slower way. Arguments are the same."""

    def __init__(
        self,
        sample_rate: int = ASSUMED_RATE,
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
        """As ``self.resample``, whose own call would tie a compiled program to one length."""
        if self.factor == 1:
            return samples
        kernel, width = self.resample.kernel, self.resample.width
        padded = nn.functional.pad(samples[:, None], (width, width + self.factor))
        return nn.functional.conv1d(padded, kernel, stride=self.factor)[:, 0]
