"""Running a chain over time: frame by frame, or in blocks that advance side by side.

The blocked form takes about ``3 sqrt(time)`` steps rather than ``time``, for ``states`` times the
arithmetic. It wins wherever starting an operation costs more than doing it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchchord.temporal.chain import LOWEST, Chain, total

#: On a CPU, blocks win while they add fewer values per frame than this (scripts/benchmarks/hmm.py).
CPU_BLOCKED_VALUES = {True: 12_000, False: 5_000}
#: The most values that the blocked form may hold: of one step, or of all for a backward pass.
_BLOCKED_MEMORY = 1 << 27
#: Frames between rescalings. A few steps cannot carry float32 far enough from 0 to lose digits.
_RESCALE_EVERY = 16


def blocks_pay(chain: Chain, emissions: Tensor, best: bool) -> bool:
    time, states, batch = emissions.shape
    values = chain.cost * states * batch
    held = values * (time if emissions.requires_grad else math.isqrt(time))
    if time < 32 or held > _BLOCKED_MEMORY:
        return False
    return emissions.device.type != "cpu" or values <= CPU_BLOCKED_VALUES[best]


def _rescaled(state: Tensor) -> tuple[Tensor, Tensor]:
    top = state.detach().amax(0).clamp_min(LOWEST)
    return state - top, top


def _advance(chain: Chain, state: Tensor, emissions: Tensor, best: bool) -> tuple[Tensor, Tensor]:
    """Each frame's prediction (time, states, ...), and what was taken out just before it."""
    predictions, scales = [state], [torch.zeros_like(state[0])]
    for time, emission in enumerate(emissions.unbind(0)[:-1], 1):
        state, scale = chain.step(state + emission, best), scales[0]
        if time % _RESCALE_EVERY == 0:
            state, scale = _rescaled(state)
        predictions.append(state)
        scales.append(scale)
    return torch.stack(predictions), torch.stack(scales)


@torch.inference_mode()
def best_path_by_frames(chain: Chain, initial: Tensor, emissions: Tensor, real: Tensor) -> Tensor:
    """Viterbi's (time, batch) path, in the memory of ``emissions``, which it overwrites.

    Only the pointers that the path uses are found. ``real`` is the (time, batch) mask.
    """
    _, states, batch = emissions.shape
    deltas = emissions.unbind(0)
    deltas[0].add_(initial)
    for time in range(1, len(deltas)):
        deltas[time].add_(chain.step(deltas[time - 1], True))
        if time % _RESCALE_EVERY == 0:
            deltas[time].sub_(deltas[time].amax(0).clamp_min_(LOWEST))

    # Past its end a song is in one more state, which every state reaches for free.
    arrivals = torch.nn.functional.pad(chain.arrivals(), (0, 0, 0, 1))
    table, shared = arrivals.flatten(0, 1).contiguous(), len(arrivals) == 1
    offsets = torch.arange(batch, device=emissions.device) * (states + 1)
    least = (~real * states).unbind(0)
    following, path = torch.full_like(offsets, states), []
    for delta, floor in zip(emissions.mT.unbind(0)[::-1], least[::-1], strict=True):
        scores = table.index_select(0, following if shared else following + offsets)
        following = torch.maximum(scores.add_(delta).argmax(1), floor)
        path.append(following)
    return torch.stack(path[::-1])


def _in_blocks(values: Tensor, size: int) -> Tensor:
    """(time, states, batch) to (size, states, blocks, batch), padded with zeros."""
    padded = torch.nn.functional.pad(values, (0, 0, 0, 0, 0, -len(values) % size))
    return padded.unflatten(0, (-1, size)).permute(1, 2, 0, 3).contiguous()


def scan(chain: Chain, initial: Tensor, emissions: Tensor, best: bool) -> tuple[Tensor, Tensor]:
    """The weight of reaching each state at each frame, before that frame's own emission.

    Takes (states, batch) and (time, states, batch). Returns rescaled weights shaped like the
    emissions, and (time, batch) scales whose running sum restores them.
    """
    if not blocks_pay(chain, emissions, best):
        return _advance(chain, initial, emissions, best)
    time, states, batch = emissions.shape
    blocks = _in_blocks(emissions, math.isqrt(time))

    # What each block makes of each state that it could start in: (to, from, blocks, batch).
    identity = torch.eye(states, dtype=emissions.dtype, device=emissions.device).log()
    transfer = identity[:, :, None, None].expand(-1, -1, *blocks.shape[2:])
    taken = torch.zeros_like(blocks[0, 0])
    for step, emission in enumerate(blocks.unsqueeze(2).unbind(0), 1):
        transfer = chain.step(transfer + emission, best)
        if step % _RESCALE_EVERY == 0:
            top = transfer.detach().amax((0, 1)).clamp_min(LOWEST)
            transfer, taken = transfer - top, taken + top

    entries, jumps = [initial], [torch.zeros_like(initial[0])]
    for matrix, scale in zip(transfer.transpose(0, 1).unbind(2)[:-1], taken, strict=False):
        entry, top = _rescaled(total(entries[-1].unsqueeze(1) + matrix, best))
        entries.append(entry)
        jumps.append(top + scale)

    predictions, scales = _advance(chain, torch.stack(entries, 1), blocks, best)
    # A block's jump spans the whole block before it, whose own scales are already counted.
    counted = torch.nn.functional.pad(scales.sum(0)[:-1], (0, 0, 1, 0))
    scales = torch.cat([(torch.stack(jumps) - counted)[None], scales[1:]])
    predictions = predictions.permute(2, 0, 1, 3).reshape(-1, states, batch)
    return predictions[:time], scales.transpose(0, 1).reshape(-1, batch)[:time]


def follow(pointers: Tensor, first: Tensor) -> Tensor:
    """The path ``path[t + 1] = pointers[t, path[t]]``: (time, states, batch) to (time, batch).

    Each block is followed from every state at once, so the steps are about ``2 sqrt(time)``.
    """
    time, states, batch = pointers.shape
    blocks = _in_blocks(pointers, math.isqrt(time))
    position = torch.arange(states, device=pointers.device)[:, None, None].expand_as(blocks[0])
    routes = []
    for pointer in blocks.unbind(0):
        routes.append(position)
        position = pointer.gather(0, position)
    entries = [first[None]]
    for exits in position.unbind(1)[:-1]:
        entries.append(exits.gather(0, entries[-1]))
    chosen = torch.stack(entries, 1).expand(len(routes), 1, -1, -1)
    return torch.stack(routes).gather(1, chosen)[:, 0].transpose(0, 1).reshape(-1, batch)[:time]
