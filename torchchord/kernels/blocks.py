"""Working in blocks that stay in a CPU's cache. A GPU or a compiler does better with one piece."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchord.core.tensors import eager_on_cpu, framed, leading, unrolled

#: An exported program has no loop, so it cuts a song of any length into this many pieces.
_PIECES = 12

Result = TypeVar("Result", bound=Tensor | tuple[Tensor, ...])


def in_blocks(
    function: Callable[..., Result], frames: int, *values: Tensor, context: int = 0, step: int = 1
) -> Result:
    """``function(*values)``, computed for about so many frames at a time.

    It must take (batch, (time + context) * step, ...) to (batch, time, ...), or to a tuple of such
    tensors. Each frame may depend only on its own step and the ``context`` steps after it.
    """
    time, frames = values[0].shape[1] // step - context, max(frames, 6 * context)
    if not eager_on_cpu(values[0]) or len(values[0]) * time <= frames:
        return function(*values)

    def blocks(songs: Tensor) -> Iterator[Tensor]:
        pieces = [*songs.split(frames * step, 1), songs[:, :0]]
        for index, start in enumerate(range(0, time, frames)):
            if songs.requires_grad:  # a slice's gradient would be as large as the whole tensor
                yield _joined([pieces[index], pieces[index + 1][:, : context * step]], 1)
            else:
                yield songs[:, start * step : (start + frames + context) * step]

    songs_at_once, results = max(1, frames // time), []
    for group in zip(*(tensor.split(songs_at_once) for tensor in values), strict=True):
        arguments_by_block = zip(*(blocks(songs) for songs in group), strict=True)
        along_time = [function(*arguments) for arguments in arguments_by_block]
        results.append(_joined(along_time, 1))
    return _joined(results, 0)


def _joined(parts: list[Any], axis: int) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_joined(list(same), axis) for same in zip(*parts, strict=True))
    filled = [part for part in parts if part.numel()]
    return filled[0] if len(filled) == 1 else torch.cat(parts, axis)


def with_margins(
    function: Callable[..., Result], frames: int, values: Tensor, margin: int
) -> Result:
    """``in_blocks`` of (batch, time, rows, columns) with a margin of zeros around each song."""
    (batch, time), axes = values.shape[:2], (0, 0, 0, 0)
    if not values.is_cpu:
        return function(pad(values, (*axes, margin, margin)))
    # End to end, neighbours share their margin, and short songs make one wide product.
    packed = pad(pad(values, (*axes, 0, margin)).flatten(0, 1)[None], (*axes, margin, margin))
    result = in_blocks(function, frames, packed, context=2 * margin)

    def by_song(joined: Tensor) -> Tensor:
        return joined[0].unflatten(0, (batch, time + margin))[:, :time]

    if isinstance(result, Tensor):
        return cast(Result, by_song(result))
    return cast(Result, tuple(map(by_song, result)))


def in_pieces(function: Callable[[Tensor], Tensor], count: int, device: torch.device) -> Tensor:
    """Joins ``function(frame numbers)`` of each piece. It runs a little past ``count``."""
    size = count // _PIECES + 2  # torch.export specialises on a size that might be 1
    frames = torch.arange(size, device=device)
    return torch.cat([function(frames + n * size) for n in range(_PIECES)], 1)


def in_blocks_or_pieces(
    function: Callable[[Tensor], Tensor], frames: int, samples: Tensor, *, context: int, step: int
) -> Tensor:
    """``in_blocks`` of (batch, samples), for a function that must not take a long song at once."""
    if not torch.compiler.is_exporting():
        return in_blocks(function, frames, samples, context=context, step=step)

    def of_piece(own: Tensor) -> Tensor:
        places = own[0] * step + torch.arange((own.shape[0] + context) * step, device=own.device)
        return function(samples.index_select(1, places.clamp_max(samples.shape[1] - 1)))

    count = samples.shape[1] // step - context
    return leading(in_pieces(of_piece, count, samples.device), count)


def banded(
    function: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
    reach: int,
    keys: Tensor,
    values: Tensor,
) -> Tensor:
    """``function(keys, other keys, other values, distances)``, a block of frames at a time.

    The other frames include all within ``reach``, since comparing every pair takes quadratic
    memory. Keys and values are (batch, frames, features), and distances (frames, other frames).
    The function must ignore other frames whose values are zero.
    """
    (batch, time), size = keys.shape[:2], 256 if keys.is_cpu else 2 * reach
    if not torch.compiler.is_compiling() and (keys.is_cpu or time <= size):
        steps, parts = torch.arange(time, device=keys.device, dtype=torch.int32), []
        for first in range(0, time, size):
            near = slice(first, first + size)
            far = slice(max(0, first - reach), first + size + reach)
            distances = (steps[near, None] - steps[far]).abs_()
            parts.append(function(keys[:, near], keys[:, far], values[:, far], distances))
        return torch.cat(parts, 1)
    # The blocks become rows of the batch: a compiler cannot loop over a dynamic length, and a GPU
    # would pay for each turn of the loop.
    size, count = reach // 2, time // (reach // 2) + 2

    def blocks(tensor: Tensor, margin: int) -> Tensor:
        padded = pad(tensor, (0, 0, margin, margin + 2 * size))
        return framed(padded, 0, size + 2 * margin, size, count).flatten(0, 1)

    steps = torch.arange(size + 2 * reach, device=keys.device, dtype=torch.int32)
    distances = (steps[reach:-reach, None] - steps).abs()
    result = function(blocks(keys, 0), blocks(keys, reach), blocks(values, reach), distances)
    return leading(unrolled(result.unflatten(0, (batch, count))), time)
