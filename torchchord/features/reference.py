"""The same constant-Q chroma from stock parts: torchaudio's resampler and nnAudio's CQT."""

from __future__ import annotations

from torch import Tensor, nn

from torchchord.errors import UsageError
from torchchord.features.cqt import BINS, ConstantQFrontEnd
from torchchord.features.front_end import magnitude
from torchchord.lowering.constant_q import (
    BINS_PER_OCTAVE,
    LOWEST_HZ,
    RESAMPLER_MARGIN,
    reference_layout,
    resampling_factor,
)
from torchchord.options import Trainable, checked_trainable
from torchchord.tensors import hold


def _resampler(factor: int) -> nn.Module:
    try:
        from torchaudio.transforms import Resample
    except (ImportError, OSError, RuntimeError) as error:
        raise UsageError(
            f"the reference front end needs torchaudio, which fails to import here ({error}). "
            "Install the torchaudio build that matches your torch, or use another front end"
        ) from error
    return Resample(factor, 1)


def _forget_buffers(module: nn.Module) -> None:
    """Keep derived kernels out of the ``state_dict``."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        hold(module, name, buffer)


class ReferenceChroma(ConstantQFrontEnd):
    """What :class:`CQTChroma` computes, the plain and slower way. Arguments are the same."""

    def __init__(
        self,
        sample_rate: int = 44100,
        *,
        bass: bool = False,
        tuning: float | None = None,
        trainable: Trainable = False,
    ) -> None:
        from nnAudio.features.cqt import CQT1992v2

        trainable = checked_trainable(trainable, ("kernels", "fold"))
        super().__init__(sample_rate, reference_layout, bass, tuning, trainable)
        self.factor = resampling_factor(self.sample_rate)
        self.resample = _resampler(self.factor)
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
        low = self.resample(samples.to(self.log_fold.dtype))[:, RESAMPLER_MARGIN:]
        # nnAudio's own magnitude has no finite gradient at zero.
        parts = self.cqt(low, normalization_type="convolutional")[:, :, :count]
        return magnitude(*parts.to(samples.dtype).unbind(-1)).transpose(1, 2)
