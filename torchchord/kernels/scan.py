"""An HMM's recurrences in few torch operations. The references are in ``temporal.hmm``.

Blocks of frames advance side by side. This takes about ``3 sqrt(time)`` steps rather than ``time``,
for ``states`` times the arithmetic, and wins wherever starting an operation costs more than doing
it. States come first and songs last here, so that every reduction runs along whole vectors.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchchord.core.tensors import LOWEST, log_add, log_sum, valid_mask, zero_padding

#: On a CPU, blocks win while they add fewer values per frame than this: for maxima, and for sums.
CPU_BLOCKED_VALUES = {True: 12_000, False: 5_000}
#: The most values that blocks may hold: in one step, or in all steps if a gradient is needed.
_MOST_VALUES = 1 << 27
#: Frames between rescalings. A few steps cannot carry float32 far enough from 0 to lose digits.
_RESCALE_EVERY = 16


class _Chain:
    """One step on (states, n, batch) log-weights, by the ``best`` way or summed over ways."""

    def __init__(self, table: Tensor, sticky: bool, best: bool) -> None:
        self.rows, self.sticky = table.permute(1, 2, 0)[:, :, None].contiguous(), sticky
        self.best, self.cost = best, table.shape[2] ** (1 if sticky else 2)
        self._own, self._leave, self._enter = self.rows.unbind(0) if sticky else [self.rows] * 3

    def total(self, values: Tensor) -> Tensor:
        return values.amax(0) if self.best else log_sum(values, 0)

    def step(self, state: Tensor) -> Tensor:
        if not self.sticky:
            return self.total(state.unsqueeze(1) + self.rows)
        if self.best:  # where leaving costs nothing
            return torch.maximum(state + self._own, state.amax(0) + self._enter)
        return log_add(state + self._own, log_sum(state + self._leave, 0) + self._enter)

    def sources(self, state: Tensor) -> Tensor:
        """For each next state, the best state to come from. A tie goes to the first."""
        if not self.sticky:
            return (state.unsqueeze(1) + self.rows).max(0).indices
        top, leader = state.max(0)
        stay, switch = state + self._own, top + self._enter
        own = torch.arange(len(state), device=state.device).view(-1, 1, 1)
        return torch.where((stay > switch) | ((stay == switch) & (own < leader)), own, leader)


def _block_size(chain: _Chain, emissions: Tensor) -> int:
    """Frames per block for (batch, time, states) emissions. A single block is the plain loop."""
    batch, time, states = emissions.shape
    values, size = chain.cost * states * batch, math.isqrt(time)
    fits = values * (time if emissions.requires_grad else size) <= _MOST_VALUES
    pays = time >= 32 and (not emissions.is_cpu or values <= CPU_BLOCKED_VALUES[chain.best])
    return size if fits and pays else time


def _blocks(values: Tensor, size: int) -> Tensor:
    """(time, states, batch) to (size, states, blocks, batch), padded with zeros."""
    padded = torch.nn.functional.pad(values, (0, 0, 0, 0, 0, -len(values) % size))
    return padded.unflatten(0, (-1, size)).permute(1, 2, 0, 3).contiguous()


def _top(state: Tensor, *axes: int) -> Tensor:
    return state.detach().amax(axes).clamp_min(LOWEST)


def _entries(chain: _Chain, initial: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The (states, blocks, batch) weights as each block starts, and the scales taken out."""
    states, count, batch = blocks.shape[1:]
    # The weight of crossing each block from each state to each state: (to, from, blocks, batch).
    identity = torch.eye(states, dtype=blocks.dtype, device=blocks.device).log()
    transfer, taken = identity[:, :, None, None], torch.zeros_like(blocks[0, 0])
    entries, jumps = [initial], [taken[0]]
    for step, emission in enumerate(blocks.unsqueeze(2).unbind(0) if count > 1 else (), 1):
        transfer = chain.step((transfer + emission).flatten(1, 2)).view(
            states, states, count, batch
        )
        if step % _RESCALE_EVERY == 0:
            transfer, taken = transfer - (top := _top(transfer, 0, 1)), taken + top
    for matrix, scale in zip(transfer.transpose(0, 1).unbind(2)[:-1], taken, strict=False):
        entry = chain.total(entries[-1].unsqueeze(1) + matrix)
        entries.append(entry - (top := _top(entry, 0)))
        jumps.append(top + scale)
    return torch.stack(entries, 1), torch.stack(jumps)


def _scan(chain: _Chain, initial: Tensor, emissions: Tensor) -> tuple[Tensor, Tensor]:
    """(time, states, batch) weights before each frame's emission, and (time, batch) scales."""
    batch, time, states = emissions.shape
    blocks = _blocks(emissions.permute(1, 2, 0), _block_size(chain, emissions))
    state, jumps = _entries(chain, initial.T, blocks)
    weights, scales = [state], [torch.zeros_like(jumps)] * len(blocks)
    for step, emission in enumerate(blocks.unbind(0)[:-1], 1):
        state = chain.step(state + emission)
        if step % _RESCALE_EVERY == 0:
            scales[step] = _top(state, 0)
            state = state - scales[step]
        weights.append(state)
    # A block's jump spans the whole block before it, whose own scales are already counted.
    scales[0] = jumps - torch.nn.functional.pad(torch.stack(scales).sum(0)[:-1], (0, 0, 1, 0))
    by_frame = torch.stack(weights).permute(2, 0, 1, 3).reshape(-1, states, batch)
    return by_frame[:time], torch.stack(scales, 1).flatten(0, 1)[:time]


def _follow(sources: Tensor, first: Tensor) -> Tensor:
    """The path ``path[t + 1] = sources[t, path[t]]``: (time, states, batch) to (time, batch)."""
    time, states, batch = sources.shape
    blocks = _blocks(sources, math.isqrt(time))
    routes = [torch.arange(states, device=sources.device)[:, None, None].expand_as(blocks[0])]
    for step in blocks.unbind(0):
        routes.append(step.gather(0, routes[-1]))
    entries = [first[None]]
    for exits in routes.pop().unbind(1)[:-1]:
        entries.append(exits.gather(0, entries[-1]))
    chosen = torch.stack(entries, 1).expand(len(routes), 1, -1, -1)
    return torch.stack(routes).gather(1, chosen)[:, 0].transpose(0, 1).reshape(-1, batch)[:time]


def best_path(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> Tensor:
    chain, (batch, time, _) = _Chain(table, sticky, best=True), emissions.shape
    scores = _scan(chain, initial, emissions)[0] + emissions.permute(1, 2, 0)
    # Each song is reversed, so that every trace back starts at index 0.
    backwards = (lengths - 1 - torch.arange(time, device=lengths.device)[:, None]).clamp_min(0)
    scores = scores.gather(0, backwards[:, None].expand_as(scores))
    frames = max(1, (1 << 18 if scores.is_cpu else _MOST_VALUES) // (chain.cost * batch or 1))
    sources = [chain.sources(part) for part in scores.roll(-1, 0).transpose(0, 1).split(frames, 1)]
    path = _follow(torch.cat(sources, 1).transpose(0, 1), scores[0].max(0).indices)
    return torch.where(valid_mask(lengths, time), path.gather(0, backwards).T, -1)


def forward_pass(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> tuple[Tensor, Tensor]:
    weights, scales = _scan(_Chain(table, sticky, best=False), initial, emissions)
    top = weights.detach().amax(1)
    alive = (top != -math.inf) & valid_mask(lengths, len(top)).T
    top = torch.where(alive, top, 0)
    scales = torch.where(alive, scales + top.diff(dim=0, prepend=torch.zeros_like(top[:1])), 0)
    return zero_padding((weights - top[:, None]).permute(2, 0, 1), lengths), scales.T
