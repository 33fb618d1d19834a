"""The recurrences of an HMM. The references, and the tables' forms, are in ``temporal.hmm``.

A song's states stay in registers from its first frame to its last. A dense table is read CHUNK
columns at a time, so that any number of states fits.
"""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

#: The most values of a dense table that a program holds at once.
_TILE = 4096
NEVER = tl.constexpr(float("-inf"))


@triton.jit
def _finite(top):
    return tl.where(top == NEVER, 0.0, top)


@triton.jit
def _log_sum(values):
    """``logsumexp`` over the first axis."""
    top = _finite(tl.max(values, 0))
    return top + tl.log(tl.sum(tl.exp(values - top), 0))


@triton.jit
def _log_add(first, second):
    top = _finite(tl.maximum(first, second))
    return top + tl.log(tl.exp(first - top) + tl.exp(second - top))


@triton.jit
def _sticky_rows(table, states, BLOCK: tl.constexpr):
    state = tl.arange(0, BLOCK)
    own = tl.load(table + state, state < states, NEVER)
    leave = tl.load(table + states + state, state < states, NEVER)
    return own, leave, tl.load(table + 2 * states + state, state < states, NEVER)


@triton.jit
def _tile(chunk, states, BLOCK: tl.constexpr, CHUNK: tl.constexpr):
    """Offsets of all sources by one chunk of targets in a dense table, and their mask."""
    source, target = tl.arange(0, BLOCK)[:, None], chunk * CHUNK + tl.arange(0, CHUNK)[None, :]
    return source * states + target, (source < states) & (target < states)


@triton.jit
def _is_chunk(chunk, BLOCK: tl.constexpr, CHUNK: tl.constexpr):
    """The mask of one chunk, for states laid out as (BLOCK / CHUNK, CHUNK)."""
    return tl.arange(0, BLOCK // CHUNK)[:, None] == chunk


@triton.jit(do_not_specialize=["time", "table_stride"])
def best_path_kernel(
    emissions, table, initial, lengths, pointers, path, time, states, table_stride,
    STICKY: tl.constexpr, BLOCK: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    song, state = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    real, length = state < states, tl.load(lengths + song)
    emissions += song * time * states
    pointers += song * time * states
    table += song * table_stride
    if STICKY:
        own, _, enter = _sticky_rows(table, states, BLOCK)
    delta = tl.load(initial + song * states + state, real, NEVER)
    delta += tl.load(emissions + state, real, NEVER)
    for t in range(1, length):
        top, leader = tl.max(delta, 0, return_indices=True)
        delta -= _finite(top)
        if STICKY:
            stay = delta + own
            best = tl.maximum(stay, enter)
            source = tl.where((stay > enter) | ((stay == enter) & (state < leader)), state, leader)
        else:
            bests = tl.full((BLOCK // CHUNK, CHUNK), NEVER, delta.dtype)
            sources = tl.zeros((BLOCK // CHUNK, CHUNK), tl.int32)
            for chunk in range(tl.cdiv(states, CHUNK)):
                offsets, inside = _tile(chunk, states, BLOCK, CHUNK)
                ways = delta[:, None] + tl.load(table + offsets, inside, NEVER)
                value, index = tl.max(ways, 0, return_indices=True)
                bests = tl.where(_is_chunk(chunk, BLOCK, CHUNK), value[None, :], bests)
                sources = tl.where(_is_chunk(chunk, BLOCK, CHUNK), index[None, :], sources)
            best, source = tl.reshape(bests, (BLOCK,)), tl.reshape(sources, (BLOCK,))
        tl.store(pointers + t * states + state, tl.minimum(source, states - 1), real)
        delta = best + tl.load(emissions + t * states + state, real, NEVER)
    tl.debug_barrier()  # the trace back reads what other threads wrote
    current = tl.minimum(tl.argmax(delta, 0), states - 1).to(tl.int32)
    for back in range(length):
        frame = length - 1 - back
        tl.store(path + song * time + frame, current)
        current = tl.load(pointers + frame * states + current, frame > 0, 0).to(tl.int32)


@triton.jit(do_not_specialize=["time", "table_stride"])
def forward_pass_kernel(
    emissions, table, initial, lengths, predictions, scales, time, states, table_stride,
    STICKY: tl.constexpr, BLOCK: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    song, state = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    real = state < states
    table += song * table_stride
    if STICKY:
        own, leave, enter = _sticky_rows(table, states, BLOCK)
    prediction = tl.load(initial + song * states + state, real, NEVER)
    for t in range(tl.load(lengths + song)):
        frame, top = song * time + t, _finite(tl.max(prediction, 0))
        prediction -= top
        tl.store(predictions + frame * states + state, prediction, real)
        tl.store(scales + frame, top)
        alpha = prediction + tl.load(emissions + frame * states + state, real, NEVER)
        if STICKY:
            prediction = _log_add(alpha + own, _log_sum(alpha + leave) + enter)
        else:
            sums = tl.full((BLOCK // CHUNK, CHUNK), NEVER, alpha.dtype)
            for chunk in range(tl.cdiv(states, CHUNK)):
                offsets, inside = _tile(chunk, states, BLOCK, CHUNK)
                total = _log_sum(alpha[:, None] + tl.load(table + offsets, inside, NEVER))
                sums = tl.where(_is_chunk(chunk, BLOCK, CHUNK), total[None, :], sums)
            prediction = tl.reshape(sums, (BLOCK,))


@triton.jit(do_not_specialize=["time", "table_stride"])
def forward_gradients_kernel(
    gradient, predictions, emissions, table, lengths, of_emissions, of_table, of_initial,
    time, states, table_stride,
    STICKY: tl.constexpr, BLOCK: tl.constexpr, CHUNK: tl.constexpr,
):  # fmt: skip
    song, state = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    real, length = state < states, tl.load(lengths + song)
    table += song * table_stride
    last = (song * time + tl.maximum(length - 1, 0)) * states + state
    later = tl.load(gradient + last, real & (length > 0), 0.0)
    if STICKY:
        own, leave, enter = _sticky_rows(table, states, BLOCK)
        of_own, of_leave, of_enter = tl.zeros_like(own), tl.zeros_like(own), tl.zeros_like(own)
    for back in range(1, length):
        at = last - back * states
        alpha = tl.load(predictions + at, real, NEVER) + tl.load(emissions + at, real, NEVER)
        if STICKY:
            leaving = _log_sum(alpha + leave)
            total = _finite(_log_add(alpha + own, leaving + enter))
            stayed = later * tl.exp(alpha + own - total)
            entered = later * tl.exp(leaving + enter - total)
            left = tl.sum(entered, 0) * tl.exp(alpha + leave - _finite(leaving))
            sources = stayed + left
            of_own, of_leave, of_enter = of_own + stayed, of_leave + left, of_enter + entered
        else:
            sources, chunks = tl.zeros_like(later), tl.reshape(later, (BLOCK // CHUNK, CHUNK))
            for chunk in range(tl.cdiv(states, CHUNK)):
                offsets, inside = _tile(chunk, states, BLOCK, CHUNK)
                ways = alpha[:, None] + tl.load(table + offsets, inside, NEVER)
                arriving = tl.sum(tl.where(_is_chunk(chunk, BLOCK, CHUNK), chunks, 0.0), 0)
                parts = tl.exp(ways - _finite(_log_sum(ways))[None, :]) * arriving[None, :]
                sources += tl.sum(parts, 1)
                counts = of_table + song * states * states + offsets
                tl.store(counts, tl.load(counts, inside, 0.0, volatile=True) + parts, inside)
            tl.debug_barrier()  # the next frame reads what other threads wrote
        tl.store(of_emissions + at, sources, real)
        later = sources + tl.load(gradient + at, real, 0.0)
    tl.store(of_initial + song * states + state, later, real)
    if STICKY:
        rows = of_table + song * 3 * states + state
        tl.store(rows, of_own, real)
        tl.store(rows + states, of_leave, real)
        tl.store(rows + 2 * states, of_enter, real)


def constants(states: int, sticky: bool) -> dict[str, Any]:
    block = max(32, triton.next_power_of_2(states))
    return {"STICKY": sticky, "BLOCK": block, "CHUNK": min(block, _TILE // block or 1)}


def _launch(kernel: Any, tensors: list[Tensor], like: Tensor, table: Tensor, sticky: bool) -> None:
    batch, time, states = like.shape
    stride = 0 if len(table) == 1 else table.shape[1] * states
    # One warp needs no barrier for a reduction over the states.
    warps = 1 if sticky and states <= 256 else 4
    kernel[(batch,)](*tensors, time, states, stride, **constants(states, sticky), num_warps=warps)


def best_path(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> Tensor:
    pointers = torch.empty_like(emissions, dtype=torch.int32)
    path = lengths.new_full(emissions.shape[:2], -1)
    tensors = [emissions, table, initial, lengths, pointers, path]
    _launch(best_path_kernel, tensors, emissions, table, sticky)
    return path


def forward_pass(
    emissions: Tensor, table: Tensor, initial: Tensor, lengths: Tensor, sticky: bool
) -> tuple[Tensor, Tensor]:
    results = torch.zeros_like(emissions), emissions.new_zeros(emissions.shape[:2])
    _launch(
        forward_pass_kernel,
        [emissions, table, initial, lengths, *results],
        emissions,
        table,
        sticky,
    )
    return results


def forward_gradients(
    gradient: Tensor,
    predictions: Tensor,
    emissions: Tensor,
    table: Tensor,
    lengths: Tensor,
    sticky: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, _, states = emissions.shape
    of_emissions, of_initial = torch.zeros_like(emissions), emissions.new_empty(batch, states)
    # Each song adds to a table of its own, so that the order of the sums is fixed.
    of_table = table.new_zeros(batch, *table.shape[1:])
    tensors = [gradient, predictions, emissions, table, lengths, of_emissions, of_table, of_initial]
    _launch(forward_gradients_kernel, tensors, emissions, table, sticky)
    return of_emissions, of_table.sum_to_size(table.shape), of_initial
