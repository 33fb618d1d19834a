"""Working in blocks that stay in a CPU's cache. A GPU or a compiler does better with one piece."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchord.tensors import eager_on_cpu


def in_blocks(
    function: Callable[..., Tensor], frames: int, *values: Tensor, context: int = 0, step: int = 1
) -> Tensor:
    """``function(*values)``, computed for about so many frames at a time.

    It must take (batch, (time + context) * step, ...) to (batch, time, ...), and each frame may
    depend only on its own step and the ``context`` steps after it.
    """
    time, frames = values[0].shape[1] // step - context, max(frames, 6 * context)
    if not eager_on_cpu(values[0]) or len(values[0]) * time <= frames:
        return function(*values)

    def blocks(songs: Tensor) -> Iterator[Tensor]:
        pieces = [*songs.split(frames * step, 1), songs[:, :0]]
        for index, start in enumerate(range(0, time, frames)):
            if songs.requires_grad:  # the gradient of each slice would be of the whole size
                yield _joined([pieces[index], pieces[index + 1][:, : context * step]], 1)
            else:
                yield songs[:, start * step : (start + frames + context) * step]

    groups = zip(*(tensor.split(max(1, frames // time)) for tensor in values), strict=True)
    return _joined([_joined([*map(function, *map(blocks, songs))], 1) for songs in groups], 0)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    filled = [part for part in parts if part.numel()]
    return filled[0] if len(filled) == 1 else torch.cat(parts, axis)


def with_margins(
    function: Callable[..., Tensor], frames: int, values: Tensor, margin: int
) -> Tensor:
    """``in_blocks`` of (batch, time, rows, columns) with a margin of zeros around each song."""
    (batch, time), axes = values.shape[:2], (0, 0, 0, 0)
    if not values.is_cpu:
        return function(pad(values, (*axes, margin, margin)))
    # End to end, neighbours share their margin, and short songs make one wide product.
    packed = pad(pad(values, (*axes, 0, margin)).flatten(0, 1)[None], (*axes, margin, margin))
    result = in_blocks(function, frames, packed, context=2 * margin)
    return result[0].unflatten(0, (batch, time + margin))[:, :time]


def bands(values: Tensor, reach: int) -> list[tuple[slice, slice]]:
    """Blocks of the frames of (batch, time, ...), each with the frames within its ``reach``.

    Comparing every frame with every other would take memory in the square of the length.
    """
    if torch.compiler.is_compiling():
        return [(slice(None), slice(None))]
    size = 256 if values.is_cpu else 2 * reach
    starts = range(0, values.shape[1], size)
    return [(slice(t, t + size), slice(max(0, t - reach), t + size + reach)) for t in starts]
