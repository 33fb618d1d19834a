"""What the numbers in a user's audio mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchchord.core.errors import UsageError


def zero_and_scale(signed: bool, size: int) -> tuple[float, float]:
    """The value of silence and the full scale, for integers of ``size`` bytes.

    No audio format has 64 bits. Signed 64-bit integers come from lists, and are read as 16-bit.
    """
    scale = 2.0 ** (15 if signed and size == 8 else 8 * size - 1)
    return 0.0 if signed else scale, scale


def levels(dtype: np.dtype) -> tuple[float, float]:
    """The value of silence and the full scale, for any type of samples."""
    return (0.0, 1.0) if dtype.kind == "f" else zero_and_scale(dtype.kind == "i", dtype.itemsize)


def has_16_bit_values(samples: Any) -> Any:
    """For int32 samples of shape (..., n), in numpy or torch: whether each row holds 16-bit audio.

    Read at the full scale of int32, such a row would be under -90 dBFS, and pass for silence.
    Audio of 16 or 24 bits that was scaled up to fill 32 bits has zeros in its lowest byte.
    """
    is_small = ((samples > -(1 << 16)) & (samples < 1 << 16)).all(-1)
    return is_small & (samples & 0xFF != 0).any(-1)


def as_array(audio: Any) -> np.ndarray:
    """Samples with one axis or two, from an array, a list or a tensor."""
    if hasattr(audio, "is_floating_point"):  # a tensor, perhaps of a type that numpy lacks
        audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
    samples = np.asarray(audio)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fiu":
        raise UsageError(
            "audio must have shape (samples,), (channels, samples) or (samples, channels), "
            f"not {samples.dtype} of shape {samples.shape}"
        )
    if samples.dtype == np.int64 and np.abs(samples).max(initial=0) >> 32:
        return samples / 2.0**63  # values beyond 32 bits cannot be 16-bit audio
    return samples
