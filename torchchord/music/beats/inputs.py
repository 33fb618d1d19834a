"""What the beat network sees: levels and their rises, and how the harmony changes."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchchord.core.frames import Frames, odd_width
from torchchord.core.tensors import unit_length, zero_padding
from torchchord.features.front_end import SILENCE
from torchchord.features.onsets import BANDS
from torchchord.features.pooling import at_centres

#: The seconds of treble and of bass chroma that are compared before and after each moment.
_TREBLE_SECONDS, _BASS_SECONDS = (0.09, 0.45, 1.0), (0.09, 0.45)
HARMONY = 3 + len(_TREBLE_SECONDS) + len(_BASS_SECONDS)
INPUTS = 2 * BANDS + HARMONY


def _means_before(values: Tensor, frames: int) -> Tensor:
    """(batch, time + frames, features): the mean of the ``frames`` values before each index."""
    padded = nn.functional.pad(values, (0, 0, frames, frames - 1))
    return padded.unfold(1, values.shape[1] + frames, 1).mT.mean(1)


def _across(means: Tensor, frames: int) -> Tensor:
    """(batch, time, features): the mean from each frame on, minus the mean before it."""
    return means[:, frames:] - means[:, :-frames]


def _novelty(chroma: Tensor, frames: int) -> Tensor:
    """(batch, time, 1): the distance between the chroma before a frame and from it on."""
    change = _across(unit_length(_means_before(chroma, frames)), frames)
    return torch.linalg.vector_norm(change, dim=2, keepdim=True)


def chord_change(probabilities: Tensor, frames: int) -> Tensor:
    """(batch, time, 1): the probability that moves to other labels as a frame starts."""
    change = _across(_means_before(probabilities, frames), frames)
    return change.clamp_min(0).sum(2, keepdim=True)


def harmonic_changes(chroma: Frames, chords: Frames, edges: Tensor) -> Tensor:
    """(batch, steps, HARMONY) between ``edges``. The ``chords`` are probabilities, ``N`` last."""
    values = zero_padding(chroma.values, chroma.lengths)
    treble, bass = nn.functional.pad(values, (0, 24 - values.shape[2])).split(12, 2)
    sides = [(treble, seconds) for seconds in _TREBLE_SECONDS]
    sides += [(bass, seconds) for seconds in _BASS_SECONDS]
    novelty = [_novelty(part, odd_width(seconds, chroma.hop)) for part, seconds in sides]
    heard = zero_padding(chords.values, chords.lengths)
    changes = [chord_change(heard, odd_width(seconds, chords.hop)) for seconds in (0.09, 0.3)]
    parts = (torch.cat([*changes, heard[..., -1:]], 2), chords), (torch.cat(novelty, 2), chroma)
    return torch.cat([at_centres(own, frames.edges, edges) for own, frames in parts], 2)


def beat_inputs(power: Tensor, harmony: Tensor) -> Tensor:
    """(batch, steps, INPUTS) from the power in bands, within 60 dB of the song's peak."""
    level = (power / (1e-6 * power.amax((1, 2), keepdim=True) + SILENCE**2)).log1p()
    rise = level.diff(dim=1, prepend=0 * level[:, :1]).clamp_min(0)
    return torch.cat([0.12 * level, rise.log1p(), 2 * harmony], 2)


def has_chord(inputs: Tensor) -> Tensor:
    """(batch, steps): whether the probability of ``N`` among the inputs is under a half."""
    return inputs[..., 2 * BANDS + 2] < 1
