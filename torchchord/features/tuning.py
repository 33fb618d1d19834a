"""The tuning of a spectrum with three bins per semitone: of a whole song, or as it goes."""

from __future__ import annotations

import math
import numbers

import torch
from torch import Tensor

from torchchord.core.errors import UsageError
from torchchord.core.limits import TUNING_HZ
from torchchord.core.tensors import TINY, valid_mask

#: Frames to each side (6 s) over which the tuning is followed, and the whole song's share in it.
_REACH, _SONG_SHARE = 64, 0.15
#: The higher this is, the more the frames must agree before a song counts as having one tuning.
_AGREEMENT = 5


def checked_tuning(hertz: object) -> float | None:
    """Check the user's pitch of A in Hz, and convert it to semitones from 440 Hz."""
    if hertz is None:
        return None
    low, high = TUNING_HZ
    if not (isinstance(hertz, numbers.Real) and low <= float(hertz) <= high):
        raise UsageError(f"tuning must be the pitch of A, from {low} to {high} Hz, not {hertz!r}")
    return 12 * math.log2(float(hertz) / 440)


def _phase(cosine: Tensor, sine: Tensor) -> Tensor:
    """The phase, in semitones, of a ripple that has one cycle per semitone."""
    # A spectrum without ripple has no phase, and no gradient either: call it in tune.
    return torch.atan2(sine, cosine + 1e-5) / (2 * math.pi)


def estimate_tuning(spectrum: Tensor, lengths: Tensor, gains: Tensor) -> Tensor:
    """Each song's distance from A = 440 Hz in semitones, from -0.5 to 0.5.

    ``spectrum`` is (batch, time, 3 * notes), each note's bins being flat, in tune and sharp. The
    result, (batch,), is the phase of the spectrum's ripple of one cycle per semitone. Frames count
    by their (batch, time, 1) ``gains``.
    """
    # A product with the mask needs no copy; a front end's padding is always finite.
    mask = valid_mask(lengths, spectrum.shape[1]) * gains[..., 0]
    thirds = (mask[:, None] @ spectrum)[:, 0].unflatten(1, (-1, 3)).sum(1)
    flat, centre, sharp = (thirds / (thirds.sum(1, keepdim=True) + TINY)).unbind(1)
    sine, cosine = math.sqrt(3) / 2 * (sharp - flat), centre - (sharp + flat) / 2
    return _phase(cosine, sine)


def ripple_basis(bins: int) -> Tensor:
    """(bins, 3): the cosine and sine of one cycle per semitone, from bin 0 in tune, and ones."""
    phase = torch.arange(bins) * (2 * math.pi / 3)
    # Whole semitones alone, so that a flat spectrum has no ripple.
    used = (torch.arange(bins) >= 2) & (torch.arange(bins) < bins - 2)
    return torch.stack([phase.cos(), phase.sin(), torch.ones(bins)], 1) * used[:, None]


def tuning_window() -> Tensor:
    """(2, 1, frames) weights with a sharp peak, to follow a sudden change of tuning at once."""
    window = (-3 * torch.linspace(-1, 1, 2 * _REACH + 1).abs()).exp()
    return (window / window.sum()).expand(2, 1, -1)


def follow_tuning(ripples: Tensor, mask: Tensor, window: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, time, 2) ripples and a (batch, time, 1) mask to semitones per frame and per song.

    Each frame takes the phase of the ripple around it. Phases are read within half a semitone of 0,
    or of the song's own if its frames agree, so that a song near a quarter tone stays on one side.
    """
    mask = mask.mT
    weights = mask / mask.sum(2, keepdim=True).clamp_min(1)
    # The convolution's own padding is several times slower on a CPU.
    padded = torch.nn.functional.pad(ripples.mT * mask, (_REACH, _REACH))
    near = torch.nn.functional.conv1d(padded, window, groups=2)
    whole = (near * weights).sum(2, keepdim=True)
    trust = torch.linalg.vector_norm(near, dim=1, keepdim=True) * weights
    total = trust.sum(2, keepdim=True).clamp_min(1e-6)
    centre = (whole / total).square().sum(1, keepdim=True) ** _AGREEMENT
    centre = centre * _phase(*whole.split(1, 1))
    tuning = _phase(*near.add(whole, alpha=_SONG_SHARE).split(1, 1))
    tuning = tuning - (tuning - centre).round()
    return tuning[:, 0], (tuning * trust / total).sum((1, 2))


def retuning_matrix(tuning: Tensor, bins: int) -> Tensor:
    """(batch, bins, bins) linear interpolation that moves each song's notes to their own bins."""
    position = torch.arange(bins, device=tuning.device, dtype=tuning.dtype)
    distance = position[:, None] - position - 3 * tuning[:, None, None]
    return (1 - distance.abs()).clamp_min(0)
