"""From audio as users have it to what a front end reads: mono floats, in a batch, at its rate."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from torchchord.core.constants import real_tensors
from torchchord.core.errors import UsageError
from torchchord.core.limits import MAX_CHANNELS
from torchchord.core.tensors import HALF, Lengths, checked_lengths, describe, valid_mask
from torchchord.dsp.downmix import VOTERS, band_waves, channel_signs, probe_sizes
from torchchord.dsp.samples import has_16_bit_values, zero_and_scale

_INTEGERS = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
#: A resampler's filter has as many values as the product of the two rates in lowest terms.
_LARGEST_FILTER = 1 << 23


def mono_batch(
    waveforms: Tensor, lengths: Lengths | None, sample_rate: int
) -> tuple[Tensor, Tensor]:
    """Any audio that a front end takes, as (batch, samples) floats and their (batch,) lengths."""
    if not (
        isinstance(waveforms, Tensor)
        and 1 <= waveforms.ndim <= 3
        and (waveforms.is_floating_point() or waveforms.dtype in _INTEGERS)
        and (waveforms.ndim < 3 or 1 <= waveforms.shape[1] <= MAX_CHANNELS)
    ):
        raise UsageError(
            "waveforms must be a tensor of floats or integers, of shape "
            f"(samples,), (batch, samples) or (batch, channels, samples), not {describe(waveforms)}"
        )
    if waveforms.ndim == 2 and 1 <= waveforms.shape[1] <= MAX_CHANNELS < waveforms.shape[0]:
        raise UsageError(
            f"waveforms of shape {tuple(waveforms.shape)} look like (samples, channels), but two "
            "axes mean (batch, samples); give (batch, channels, samples), as waveforms.T[None] is"
        )
    waveforms = waveforms[None] if waveforms.ndim == 1 else waveforms
    if waveforms.shape[0] == 0:
        raise UsageError("waveforms must hold at least one song")
    lengths = checked_lengths(lengths, waveforms if waveforms.ndim == 2 else waveforms[:, 0])
    if waveforms.dtype in _INTEGERS:
        waveforms = _scaled_integers(waveforms, lengths)
    return waveforms if waveforms.ndim == 2 else downmix(waveforms, lengths, sample_rate), lengths


def _scaled_integers(waveforms: Tensor, lengths: Tensor) -> Tensor:
    """Integer samples as floats with a full scale of 1."""
    silence, scale = zero_and_scale(waveforms.dtype != torch.uint8, waveforms.element_size())
    floats = (waveforms.float() - silence) / scale
    if waveforms.dtype != torch.int32:
        return floats
    by_song = (-1, *[1] * (waveforms.ndim - 1))
    inside = torch.arange(waveforms.shape[-1], device=waveforms.device) < lengths.view(by_song)
    is_16_bit = has_16_bit_values(torch.where(inside, waveforms, 0).flatten(1))
    return torch.where(is_16_bit.view(by_song), floats * 2**16, floats)


def downmix(waveforms: Tensor, lengths: Tensor, sample_rate: int) -> Tensor:
    """(batch, channels, samples) to (batch, samples), by the rule of ``dsp.downmix``."""
    (size, hop), samples = probe_sizes(sample_rate), waveforms.shape[2]
    arange = functools.partial(torch.arange, device=waveforms.device)
    # Probes outside a song are silent. One is extra, because torch.compile specialises on size 1.
    decisions = samples // hop + 2
    starts = hop * arange(1 - VOTERS, decisions)[:, None]
    inside = (starts >= 0) & (starts + size <= lengths.view(-1, 1, 1))
    channels = torch.nn.functional.pad(waveforms.detach().transpose(0, 1), (0, 1))
    probes = torch.where(inside, channels[..., (starts + arange(size)).clamp(0, samples)], 0)
    signs = channel_signs(probes.float() @ band_waves(size, torch, probes.device).T, torch)
    latest_probe = (arange(samples) - size).clamp_min(0) // hop
    return (signs.to(waveforms.dtype).transpose(0, 1)[..., latest_probe] * waveforms).mean(1)


def torchaudio_for(purpose: str, way_out: str) -> ModuleType:
    """Import torchaudio, which often fails because each build suits only one version of torch."""
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise UsageError(
            f"{purpose} needs torchaudio, which fails to import here ({error}). "
            f"Install the torchaudio build that matches your torch, or {way_out}"
        ) from error
    return torchaudio


def resampled(waveforms: Tensor, lengths: Tensor, old: int, new: int) -> tuple[Tensor, Tensor]:
    """(batch, samples) waveforms and their lengths, from one sample rate to another."""
    purpose, way_out = f"resampling from {old} to {new} Hz", f"build with sample_rate={old}"
    if math.lcm(old, new) // math.gcd(old, new) > _LARGEST_FILTER:
        raise UsageError(f"{purpose} would take too large a filter; {way_out}")
    resample: Callable[..., Tensor] = torchaudio_for(purpose, way_out).functional.resample
    heard = torch.where(valid_mask(lengths, waveforms.shape[1]), waveforms, 0)
    # The spare sample serves empty input, and lengths that torchaudio rounds down.
    heard = torch.nn.functional.pad(heard, (0, 1))
    # It computes those lengths in the default dtype.
    with real_tensors() if torch.get_default_dtype() in HALF else contextlib.nullcontext():
        heard = resample(heard, old, new, lowpass_filter_width=16)
    size = (waveforms.shape[1] * new + old - 1) // old
    return heard[:, :size], ((lengths * new + old - 1) // old).clamp_max(heard.shape[1])
