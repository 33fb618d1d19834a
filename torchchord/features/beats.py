"""Beat tracking by dynamic programming, after Ellis (2007), for a batch of songs at once."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchchord.core.frames import NOMINAL_BEAT, Boundaries, Frames, cleaned
from torchchord.core.limits import MAX_SECONDS
from torchchord.core.tensors import TINY, full_precision, song_mean, unit_length, valid_mask
from torchchord.features.pooling import regrid
from torchchord.kernels.recurrences import beat_kernels

#: Beats lie at least this many seconds apart, which limits how many beats a song can have.
_SHORTEST_GAP = 0.185
_MOST_BEATS = round(MAX_SECONDS / _SHORTEST_GAP)
_PERIODS = (0.25, 1.5)
_ONSET_HOP = 1024 / 44100


def autocorrelation(envelope: Tensor, longest: int) -> Tensor:
    """(batch, time) to (batch, longest + 1), from 0 to 1."""
    size = 2 * (envelope.shape[1] + longest)
    power = torch.view_as_real(torch.fft.rfft(envelope, size)).square().sum(2)
    correlation = torch.fft.irfft(power, size)[:, : longest + 1].clamp_min(0)
    return correlation / (correlation[:, :1] + TINY)


def beat_period(envelope: Tensor, hop: float, triple: float = 0.0) -> Tensor:
    """(batch,) in frames: the autocorrelation's peak under a log-normal prior around 120 BPM.

    A true beat also repeats at half, twice and four times its period; a dotted rhythm does not.
    ``triple`` weighs the repeats at three and six times the period, as in a waltz.
    """
    shortest, longest = (max(1, round(seconds / hop)) for seconds in _PERIODS)
    correlation = autocorrelation(envelope, (6 if triple else 4) * longest + 3)
    lags = torch.arange(shortest, longest + 1, device=envelope.device)
    strength = torch.maximum(*(correlation.index_select(1, (lags + up) // 2) for up in (0, 1)))

    def repeats(multiple: int) -> Tensor:
        slack = multiple // 2  # a period is no whole number of frames
        nearby = nn.functional.max_pool1d(correlation[:, None], 2 * slack + 1, 1, slack)[:, 0]
        return nearby.index_select(1, multiple * lags)

    bars = repeats(2) + repeats(4)
    bars = torch.maximum(bars, triple * (repeats(3) + repeats(6))) if triple else bars
    strength = strength + repeats(1) + bars
    prior = -0.5 * (lags.to(envelope.dtype) * (hop / NOMINAL_BEAT)).log2().square()
    return (((strength + 1e-3).log() + prior).argmax(1) + shortest).to(envelope.dtype)


def _smoothed(envelope: Tensor, period: Tensor) -> Tensor:
    offsets = torch.arange(-4, 5, device=envelope.device, dtype=envelope.dtype)
    kernel = (-0.5 * (offsets * 32 / period[:, None]).square()).exp()
    return (nn.functional.pad(envelope, (4, 4)).unfold(1, 9, 1) * kernel[:, None]).sum(2)


@beat_kernels
def best_chains(strength: Tensor, costs: Tensor, nearest: int) -> tuple[Tensor, Tensor]:
    """For each frame, the score of the best run of beats that ends there, and the beat before.

    ``costs`` (batch, gaps) has a cost for each gap, from the farthest down to ``nearest`` frames.
    No beat depends on a closer frame, so each step solves ``nearest`` frames at once.
    """
    (batch, size), gaps = strength.shape, costs.shape[1]
    farthest = nearest + gaps - 1
    costs = costs[:, None]
    strength = nn.functional.pad(strength, (0, -size % nearest))
    totals = strength.new_zeros(batch, farthest + strength.shape[1])
    windows = totals.unfold(1, gaps, 1).split(nearest, 1)
    outputs = totals[:, farthest:].split(nearest, 1)
    choices = []
    for window, gains, out in zip(windows, strength.split(nearest, 1), outputs, strict=False):
        best, choice = (window - costs).max(2)
        out.copy_(best + gains)
        choices.append(choice)
    time = torch.arange(size, device=strength.device)
    return totals[:, farthest:][:, :size].clone(), torch.cat(choices, 1)[:, :size] + time - farthest


def _trace_back(previous: Tensor, last: Tensor, count: int) -> Tensor:
    """(batch, count) frames from ``last`` backwards, then -1; each pass doubles the stride."""
    jumps = nn.functional.pad(previous + 1, (1, 0)).clamp_min(0)
    found, steps = last[:, None] + 1, torch.arange(count, device=last.device)
    for bit in range(_MOST_BEATS.bit_length()):
        found = torch.where(steps & (1 << bit) > 0, jumps.gather(1, found), found)
        jumps = jumps.gather(1, jumps)
    return found - 1


@full_precision
@torch.no_grad()
def track_beats(onsets: Frames, *, tightness: float = 100.0, triple: float = 0.0) -> Boundaries:
    """Beat times from (batch, time, 1) onset strengths. Without a pulse they fall at 120 BPM.

    ``tightness`` is the cost of straying from the song's tempo. ``triple``, from 0 to 1, is how
    much groups of three beats support a tempo, compared with groups of two and four.
    """
    onsets = cleaned(onsets)
    envelope = onsets.values.mean(2)
    lengths, size = onsets.lengths, envelope.shape[1]
    level = song_mean(envelope[..., None], lengths)
    deviation = song_mean((envelope - level).square()[..., None], lengths).sqrt()
    envelope = envelope / (deviation + 1e-6)
    period = beat_period(envelope, onsets.hop, triple)
    nearest = math.ceil(_SHORTEST_GAP / onsets.hop)
    farthest = max(nearest, round(1.4 * _PERIODS[1] / onsets.hop))
    gaps = torch.arange(farthest, nearest - 1, -1, device=period.device, dtype=period.dtype)
    costs = tightness * (gaps / period[:, None]).log().square()
    totals, previous = best_chains(_smoothed(envelope, period), costs, nearest)
    ending = onsets.mask & ~valid_mask(lengths - period.long(), size)
    last = torch.where(ending, totals, -math.inf).argmax(1)
    index = _trace_back(previous, last, size // nearest + 1)
    counts = (index >= 0).sum(1) * (lengths > 0)
    order = (counts[:, None] - 1 - torch.arange(index.shape[1], device=index.device)).clamp_min(0)
    times = onsets.edges.gather(1, index.gather(1, order))
    return Boundaries(times * valid_mask(counts, times.shape[1]), counts, "beats")


def chroma_change(chroma: Frames) -> Frames:
    """Onset strengths for chroma that comes without audio: how much of it is new in each frame."""
    chroma = cleaned(chroma)
    shape = unit_length(chroma.values)
    rise = shape.diff(dim=1, prepend=shape[:, :1]).clamp_min(0).sum(2, keepdim=True)
    return regrid(chroma.with_values(rise), 2 * _ONSET_HOP)
