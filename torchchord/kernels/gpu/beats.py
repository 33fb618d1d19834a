"""The beat trackers' loops. The references are in ``features.beats`` and ``music.beats.hmm``."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchchord.kernels.gpu.chains import NEVER

#: The totals that a program holds at once, and the warps that share them.
_TILE, WARPS = 4096, 16


@triton.jit(do_not_specialize=["size"])
def best_chains_kernel(
    strength, costs, lines, previous, size, gaps, nearest,
    FRAMES: tl.constexpr, GAPS: tl.constexpr,
):  # fmt: skip
    """Solves ``nearest`` frames at once, since no beat depends on a frame nearer than that."""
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


@triton.jit
def _larger(first, second):
    return tl.maximum(first, second)


@triton.jit
def _after_changing_tempo(weights, tempi, most):
    from_below = tl.associative_scan(weights + tempi, 1, _larger) - tempi
    from_above = tl.associative_scan(weights - tempi, 1, _larger, reverse=True) + tempi
    return tl.maximum(tl.maximum(from_below, from_above), tl.max(weights, 1)[:, None] - most)


@triton.jit(do_not_specialize=["size", "states", "count", "shortest", "slots"])
def beat_totals_kernel(
    place_scores, period_scores, places, tempi, totals, best, ring,
    size, states, count, shortest, slots, most, start, restart,
    ROWS: tl.constexpr, PERIODS: tl.constexpr,
):  # fmt: skip
    """Solves ``shortest`` steps at once, in tiles. A row is a step and a place, a column a period.

    A beat's moves wait in the ``ring``, at the step where they arrive, modulo ``slots``.
    """
    song, reach = tl.program_id(0).to(tl.int64), shortest + count
    place_scores += song * size * states
    period_scores += song * size * count
    totals += song * size * states * count
    best += song * (reach + 1 + size)
    ring += song * slots * states * count
    period = tl.arange(0, PERIODS)[None, :]
    tempo, record = tl.load(tempi + period, period < count, 0.0), tl.load(best)
    for first in range(0, size, shortest):
        rows = tl.minimum(shortest, size - first) * states
        block = totals + tl.cast(first, tl.int64) * states * count
        for tile in range(0, rows, ROWS):
            row = tile + tl.arange(0, ROWS)[:, None]
            time, real = first + row // states, (row < rows) & (period < count)
            state = ring + row % states * count + period
            early = tl.load(state + (time & (slots - 1)) * states * count, real, volatile=True)
            late = tl.load(state + ((time - 1) & (slots - 1)) * states * count, real, volatile=True)
            rested = tl.maximum(tl.load(best + time, row < rows, volatile=True) - restart, -start)
            total = tl.maximum(tl.maximum(early, late), rested)
            total += tl.load(place_scores + tl.cast(first, tl.int64) * states + row, row < rows)
            total += tl.load(period_scores + time.to(tl.int64) * count + period, real)
            tl.store(block + row * count + period, total, real)
        tl.debug_barrier()  # the moves read totals that other threads wrote, and overwrite the ring
        for tile in range(0, rows, ROWS):
            row = tile + tl.arange(0, ROWS)[:, None]
            step, place, real = row // states, row % states, (row < rows) & (period < count)
            moved = tl.full((ROWS, PERIODS), NEVER, tempo.dtype)
            tops = tl.full((ROWS, PERIODS), NEVER, tempo.dtype)
            for source in range(states):
                sources = block + (step * states + source) * count + period
                total = tl.load(sources, real, NEVER, volatile=True)
                moved = tl.maximum(moved, total + tl.load(places + source * states + place))
                tops = tl.maximum(tops, total)
            slot = (first + step + shortest + period) & (slots - 1)
            leaving = _after_changing_tempo(moved, tempo, most)
            tl.store(ring + (slot * states + place) * count + period, leaving, real)
            top = tl.max(tl.where(tops > record, tops, record), 1)  # a NaN sets no record
            records, record = tl.associative_scan(top, 0, _larger)[:, None], tl.max(top, 0)
            tl.store(best + reach + 1 + first + step, records, (row < rows) & (place == 0))
        tl.debug_barrier()  # the next steps read moves and records that other threads wrote


@triton.jit(do_not_specialize=["size", "states", "count", "shortest"])
def beat_path_kernel(
    places, tempi, totals, best, reached, path, size, states, count, shortest, most, start, restart,
    WAYS: tl.constexpr,
):  # fmt: skip
    """Traces back. A way into a beat is one of the two steps before it, a place and a period."""
    song, lead, width = tl.program_id(0).to(tl.int64), shortest + count + 1, states * count
    totals += song * size * width
    best += song * (lead + size)
    reached += song * (lead + size)
    way = tl.arange(0, WAYS)
    source, tempo = way % width, tl.load(tempi + way % count)
    time, state = tl.load(reached + lead + size - 1) - lead, -1
    while time >= 0:
        if state < 0:  # the last beat of the song, or the last before a rest
            last = tl.load(totals + time * width + way, way < width, NEVER)
            state = tl.minimum(tl.argmax(last, 0), width - 1)
        place, period = state // count, state % count
        tl.store(path + song * size + time, place)
        times = time - shortest - period - way // width
        ways = tl.load(totals + times * width + source, (way < 2 * width) & (times >= 0), NEVER)
        ways += tl.load(places + source // count * states + place)
        ways -= tl.minimum(tl.abs(tempo - tl.load(tempi + period)), most)
        score, choice = tl.max(ways, 0, return_indices=True)
        again = tl.load(best + time) - restart
        before_rest = tl.where(again > -start, tl.load(reached + time) - lead, -1)
        goes_on = score >= tl.maximum(again, -start)
        time = tl.where(goes_on, time - shortest - period - choice // width, before_rest)
        state = tl.where(goes_on, choice % width, -1)


def tile_shape(count: int) -> dict[str, int]:
    periods = max(16, triton.next_power_of_2(count))
    return {"ROWS": max(1, _TILE // periods), "PERIODS": periods}


def best_beats(
    place_scores: Tensor,
    period_scores: Tensor,
    places: Tensor,
    tempi: Tensor,
    shortest: int,
    costs: list[float],
) -> Tensor:
    (batch, size, states), count = place_scores.shape, len(tempi)
    sizes, slots = (size, states, count, shortest), triton.next_power_of_2(shortest + count)
    totals = place_scores.new_empty(batch, size, states, count)
    best = place_scores.new_zeros(batch, shortest + count + 1 + size)
    ring = place_scores.new_full((batch, slots, states, count), -torch.inf)
    tensors = place_scores, period_scores, places, tempi, totals, best, ring
    beat_totals_kernel[(batch,)](
        *tensors, *sizes, slots, *costs, **tile_shape(count), num_warps=WARPS
    )
    reached = torch.searchsorted(best, best)
    path = reached.new_full((batch, size), -1)
    ways = triton.next_power_of_2(2 * states * count)
    beat_path_kernel[(batch,)](places, tempi, totals, best, reached, path, *sizes, *costs, ways)
    return path
