"""The beat tracker's recurrence. The reference is in ``features.beats``."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor


@triton.jit(do_not_specialize=["size"])
def best_chains_kernel(
    strength, costs, lines, previous, size, gaps, nearest,
    FRAMES: tl.constexpr, GAPS: tl.constexpr,
):  # fmt: skip
    """No beat depends on the ``nearest`` frames before it, so that many are solved in one step."""
    song, farthest = tl.program_id(0).to(tl.int64), nearest + gaps - 1
    frame, gap = tl.arange(0, FRAMES), tl.arange(0, GAPS)
    cost = tl.load(costs + song * gaps + gap, gap < gaps, float("inf"))
    line = lines + song * (farthest + size)
    for start in range(0, size, nearest):
        time = start + frame
        real = (frame < nearest) & (time < size)
        inside = real[:, None] & (gap < gaps)[None, :]
        window = tl.load(line + time[:, None] + gap[None, :], inside, 0.0, volatile=True)
        best, choice = tl.max(window - cost[None, :], 1, return_indices=True)
        tl.store(line + farthest + time, best + tl.load(strength + song * size + time, real), real)
        tl.store(previous + song * size + time, time - farthest + choice, real)
        tl.debug_barrier()  # the next step reads what other threads wrote


def best_chains(strength: Tensor, costs: Tensor, nearest: int) -> tuple[Tensor, Tensor]:
    (batch, size), gaps = strength.shape, costs.shape[1]
    lines = strength.new_zeros(batch, nearest + gaps - 1 + size)
    previous = torch.empty_like(strength, dtype=torch.long)
    blocks = {"FRAMES": triton.next_power_of_2(nearest), "GAPS": triton.next_power_of_2(gaps)}
    best_chains_kernel[(batch,)](strength, costs, lines, previous, size, gaps, nearest, **blocks)
    return lines[:, -size:].clone(memory_format=torch.contiguous_format), previous
