"""Averaging frames over beats, chords or any other segments."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchchord.core.errors import UsageError
from torchchord.core.frames import NOMINAL_BEAT, Boundaries, Frames, Unit, cleaned, regular_edges
from torchchord.core.tensors import (
    TINY,
    check_floats,
    checked_lengths,
    full_precision,
    moved,
    take_frames,
    valid_mask,
)
from torchchord.kernels import in_torch
from torchchord.kernels.operator import on_cpu


@on_cpu(in_torch.row_sums)
def row_sums(values: Tensor, rows: Tensor, count: int) -> Tensor:
    """Add up (n, features) values by their (n,) ``rows``, giving (count, features).

    On CUDA, ``index_add`` would add them in an order that varies between runs.
    """
    return values.new_zeros(count, values.shape[1]).index_put((rows,), values, accumulate=True)


@full_precision
def mean_over(values: Tensor, edges: Tensor, new_edges: Tensor) -> Tensor:
    """The time-weighted mean of (batch, time, features) over each of (batch, n + 1) new edges.

    Both sets of edges cut the song into pieces that lie in one old and one new frame each. Adding
    up those pieces is exact at any length, whereas a running sum in float32 would lose precision.
    """
    batch, count = values.shape[0], new_edges.shape[1] - 1
    cuts = torch.cat([edges, new_edges], 1).sort(1).values
    starts, seconds = cuts[:, :-1].contiguous(), cuts.diff(dim=1).to(values.dtype)
    source = torch.searchsorted(edges.contiguous(), starts, right=True) - 1
    target = torch.searchsorted(new_edges.contiguous(), starts, right=True) - 1
    pieces = take_frames(values, source.clamp(0, values.shape[1] - 1)) * seconds[..., None]
    rows = target.clamp(0, count - 1) + count * torch.arange(batch, device=values.device)[:, None]
    sums = row_sums(pieces.flatten(0, 1), rows.flatten(), batch * count)
    sums = sums.unflatten(0, (batch, count))
    return sums / new_edges.diff(dim=1).to(values.dtype).clamp_min(TINY)[..., None]


def at_centres(values: Tensor, edges: Tensor, new_edges: Tensor) -> Tensor:
    """(batch, time, features) at the centre of each frame between the ``new_edges``."""
    centres = (new_edges[:, 1:] + new_edges[:, :-1]) / 2
    # A centre on an edge takes the frame before, so a song's very end does not read its padding.
    frames = torch.searchsorted(edges.contiguous(), centres) - 1
    return take_frames(values, frames.clamp(0, values.shape[1] - 1))


def _song_edges(frames: Frames) -> Tensor:
    """The edges with the duration past each song's end, whatever stood there."""
    real = valid_mask(frames.lengths + 1, frames.edges.shape[1])
    return torch.where(real, frames.edges, frames.durations[:, None])


def _averaged(
    frames: Frames, old: Tensor, lengths: Tensor, edges: Tensor, hop: float, unit: Unit
) -> Frames:
    """The means between new edges, with the same tuning and the same pitch axis."""
    values = mean_over(frames.values, old, edges)
    return Frames(
        values, lengths, edges, hop, unit, frames.tuning, bins_per_octave=frames.bins_per_octave
    )


def pool(frames: Frames, boundaries: Boundaries) -> Frames:
    """One frame per stretch between boundaries, from each song's start to its end.

    Differentiable in the values. Repeated boundaries, and those outside the song, are dropped.
    """
    frames = cleaned(frames)
    if not isinstance(boundaries, Boundaries):
        raise UsageError("segments must be Boundaries; make them with Boundaries.from_times")
    check_floats(boundaries.times, "boundaries.times", "batch", "n")
    if boundaries.times.shape[0] != frames.values.shape[0]:
        raise UsageError(
            f"got boundaries for {len(boundaries.times)} songs, expected {len(frames.values)}"
        )
    old = _song_edges(frames)
    start, end = old[:, :1], old[:, -1:]
    times = moved(boundaries.times, old.device, old.dtype)
    given = valid_mask(checked_lengths(boundaries.lengths, times), times.shape[1])
    times = torch.where(given & (times > start + 1e-3), times, end).sort(1).values
    inside = (times < end - 1e-3) & (times.diff(dim=1, prepend=start) > 1e-4)
    edges = torch.cat([start, torch.where(inside, times, end).sort(1).values, end], 1)
    lengths = (inside.sum(1) + 1) * (frames.lengths > 0)
    return _averaged(frames, old, lengths, edges, NOMINAL_BEAT, boundaries.unit)


def regrid(frames: Frames, hop: float) -> Frames:
    """The same songs with a frame every ``hop`` seconds."""
    frames = cleaned(frames)
    old = _song_edges(frames)
    # The spare frames cover imported chroma, whose first frame is longer than its hop.
    count = math.ceil(frames.values.shape[1] * frames.hop / hop) + 3
    start = old[:, :1]  # It is not 0 after a crop.
    edges = torch.minimum(start + regular_edges(frames.durations, count, hop), old[:, -1:])
    edges = torch.cat([edges[:, :-1], old[:, -1:]], 1)
    lengths = (edges.diff(dim=1) > 0).sum(1)
    return _averaged(frames, old, lengths, edges, hop, "frames")
