"""Beats on which chords change, and whether a song has a pulse at all."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchchord.features.beats import autocorrelation, beat_period, track_beats
from torchchord.features.pooling import Boundaries, mean_over
from torchchord.frames import Frames
from torchchord.tensors import song_mean, zero_padding

#: An onset counts so many times more where the chord changes, which keeps beats off the upbeat.
_AT_A_CHANGE = 3.0
_TIGHTNESS, _TRIPLE = 400.0, 0.9
#: A beat within so many seconds of the start is put there.
_AT_THE_START = 0.1
#: The least autocorrelation of a pulse. By chance a song of one second reaches ``_CHANCE``.
_CLARITY, _CHANCE = 0.2, 1.1
#: Onsets with a lower root mean square are the beating of held notes.
_WEAKEST = 0.015


def chord_change(probabilities: Tensor, reach: int = 0) -> Tensor:
    """(batch, time, labels) to (batch, time, 1): the probability that moves as a frame starts.

    ``reach`` compares with a frame so much later.
    """
    padded = nn.functional.pad(probabilities.mT, (1, reach), "replicate").mT
    return (padded[:, 1 + reach :] - padded[:, : -1 - reach]).abs().sum(2, keepdim=True) / 2


def beats_of(onsets: Frames, chords: Frames) -> Boundaries:
    """From (batch, time, 1) onset strengths, and chord probabilities at any hop."""
    change = zero_padding(chord_change(chords.values, 1), chords.lengths - 1)
    change = mean_over(change, chords.edges, onsets.edges)
    stressed = onsets.values * (1 + _AT_A_CHANGE * change)
    beats = track_beats(onsets.with_values(stressed), tightness=_TIGHTNESS, triple=_TRIPLE)
    return replace(beats, times=beats.times * (beats.times > _AT_THE_START))


def has_pulse(onsets: Frames) -> Tensor:
    """(batch,): whether the onsets repeat after one to four beats, more than by chance."""
    values, reach = zero_padding(onsets.values, onsets.lengths), round(1 / onsets.hop)
    period = beat_period(values[..., 0], onsets.hop, _TRIPLE)[:, None, None]
    both = torch.cat([values.sqrt(), onsets.mask[..., None].to(values.dtype)], 2).mT
    sums, counts = nn.functional.avg_pool1d(both, 2 * reach + 1, 1, reach).unbind(1)
    detail = (both[:, 0] - sums / counts.clamp_min(1e-6)) * onsets.mask
    correlation = autocorrelation(detail, 7 * reach)
    lags = torch.arange(correlation.shape[1], device=values.device)[:, None]
    multiples = torch.arange(1, 5, device=values.device)
    near = ((lags - multiples * period).abs() <= multiples // 2 + 1).any(2)
    needed = (_CHANCE * onsets.durations.rsqrt()).clamp_min(_CLARITY)
    audible = song_mean(values.square(), onsets.lengths)[:, 0] > _WEAKEST**2
    return ((correlation * near).amax(1) > needed) & audible
