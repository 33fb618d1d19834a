"""When each chord change happens, more finely than a frame: by the scores and the notes' onsets."""

from __future__ import annotations

import torch
from torch import Tensor

from torchchord.core.frames import Frames
from torchchord.core.tensors import TINY, full_precision
from torchchord.temporal.step import FLOOR

#: The frames that are read to each side of a change. A change moves by under half as many.
_REACH = 8
#: The weights of the scores and of the onsets.
_SCORES, _ONSETS = 3.4, 5.4
#: In frames: how long before the flux falls most steeply a change lies, and the width of that fall.
_LEAD, _WIDTH = 0.73, 0.72


def note_flux(notes: Tensor) -> Tensor:
    """(batch, time, 2, 84) to (batch, time): how much louder the notes are than a frame before."""
    levels = (notes[:, :, 0] * notes[:, :, 1]).clamp_min(TINY).sqrt()
    return levels.diff(dim=1, prepend=levels[:, :1]).relu().sum(2)


def change_logits(contrast: Tensor, flux: Tensor | None, shifts: Tensor) -> Tensor:
    """(..., shifts): how well a change fits at each shift, in frames from the window's middle.

    Args:
        contrast: (..., window), from -1 where the old chord is heard to 1 for the new one.
        flux: (..., window), or None.
    """
    after = torch.arange(0.5 - _REACH, _REACH, device=shifts.device, dtype=shifts.dtype)
    after = after[:, None] - shifts
    logits = _SCORES * contrast @ (after + 0.5).clamp(0, 1).to(contrast.dtype)
    if flux is None:
        return logits
    z = (after - _LEAD) / _WIDTH
    fall = (-z * (-z.square() / 2).exp()).to(flux.dtype)
    return logits + _ONSETS * (flux / (flux.mean(-1, keepdim=True) + TINY)) @ fall


def _room(path: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """For how many frames the old chord has lasted before a window's middle, and the new one after.

    ``path`` and ``real`` are (batch, time, window), and both results (batch, time, 1).
    """
    offsets = torch.arange(-_REACH, _REACH, device=path.device)
    old, new = path[..., _REACH - 1, None], path[..., _REACH, None]
    goes_on = real & (path == torch.where(offsets < 0, old, new))
    from_middle = torch.where(goes_on, _REACH, (offsets + 0.5).abs() - 0.5)
    before, after = from_middle.split(_REACH, 2)
    return before.amin(2, keepdim=True), after.amin(2, keepdim=True)


def _shifts(scores: Frames, path: Tensor, notes: Tensor | None) -> Tensor:
    """(batch, time): the frames by which a change at each frame's start is expected to move."""
    batch, time = path.shape
    device = path.device
    # Each frame gets a window of frame numbers, with the possible change in its middle.
    offsets = torch.arange(-_REACH, _REACH, device=device)
    windows = torch.arange(time, device=device)[:, None] + offsets
    real = (windows >= 0) & (windows < scores.lengths[:, None, None])
    windows = windows.clamp(0, time - 1)
    path = path.clamp_min(0)[:, windows]

    # Throughout the window, the chords on both sides of the middle are compared by their scores.
    values, songs = scores.values.detach(), torch.arange(batch, device=device)[:, None, None]
    old = values[songs, windows, path[..., _REACH - 1, None]].clamp_min(FLOOR)
    new = values[songs, windows, path[..., _REACH, None]].clamp_min(FLOOR)
    contrast = torch.where(real, ((new - old) / 2).tanh(), 0)
    flux = None if notes is None else torch.where(real, note_flux(notes.detach())[:, windows], 0)
    shifts = torch.arange(0.25 - _REACH / 2, _REACH / 2, 0.25, device=device, dtype=values.dtype)
    logits = change_logits(contrast, flux, shifts)

    # A change stays in the nearer half of each chord, so that no two changes can cross.
    room_before, room_after = _room(path, real)
    allowed = (-2 * shifts < room_before) & (2 * shifts < room_after)
    return (logits.masked_fill(~allowed, -1e4).softmax(2) * shifts).sum(2)


@full_precision
def fine_edges(scores: Frames, path: Tensor, notes: Tensor | None) -> Tensor:
    """(batch, time + 1): the edges, with each change in the ``path`` moved to where it is heard.

    A frame that a change passes over is left with no length.
    """
    edges, time = scores.edges, path.shape[1]
    # Eighths of a frame are fine enough, and hide the noise in which devices and batches differ.
    shifts = (8 * _shifts(scores, path, notes)).round().nan_to_num() / 8
    places = (torch.arange(time, device=path.device) + shifts.floor().long()).clamp(0, time - 1)
    times = edges.gather(1, places).lerp(edges.gather(1, places + 1), (shifts % 1).to(edges.dtype))
    changes = (path.diff(dim=1, prepend=path[:, :1]) != 0) & (path >= 0)
    latest = torch.where(changes, times, -torch.inf).cummax(1).values
    coming = torch.where(changes, times, torch.inf).flip(1).cummin(1).values.flip(1)
    return torch.cat([edges[:, :-1].clamp(latest, coming), edges[:, -1:]], 1)
