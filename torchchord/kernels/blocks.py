"""Working in blocks that stay in a CPU's cache. A GPU or a compiler does better with one piece."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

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
        # The gradient of each slice would fill a tensor of the whole size; that of a split not.
        pieces = [*songs.split(frames * step, 1), songs[:, :0]]
        for index in range(-(-time // frames)):
            own, after = pieces[index], pieces[index + 1][:, : context * step]
            yield torch.cat([own, after], 1) if after.numel() else own

    groups = zip(*(tensor.split(max(1, frames // time)) for tensor in values), strict=True)
    rows = [torch.cat([*map(function, *map(blocks, songs))], 1) for songs in groups]
    return torch.cat(rows) if len(rows) > 1 else rows[0]


def bands(values: Tensor, reach: int) -> list[tuple[slice, slice]]:
    """Blocks of the frames of (batch, time, ...), each with the frames within its ``reach``.

    Comparing every frame with every other would take memory in the square of the length.
    """
    if torch.compiler.is_compiling():
        return [(slice(None), slice(None))]
    size = 256 if values.is_cpu else 2 * reach
    starts = range(0, values.shape[1], size)
    return [(slice(t, t + size), slice(max(0, t - reach), t + size + reach)) for t in starts]
