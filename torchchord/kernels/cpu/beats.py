"""The HMM of beats and bars, for eight steps at once. The reference is in ``music.beats.hmm``."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit
from torchchord.kernels.cpu.lanes import LANES, larger, load, load_at, spread, spread_at, store

#: A move with a lower log-weight is never made.
_IMPOSSIBLE = -1e20
_NEVER = np.float32(-np.inf)


@inline
def _in_blocks(scores: np.ndarray, blocks: int) -> np.ndarray:
    """Rearranges (steps, n) scores as (blocks * n, LANES), with one step in each lane."""
    steps, count = scores.shape
    rows = np.full((blocks * count, LANES), _NEVER)
    for t in range(steps):
        for i in range(count):
            rows[t // LANES * count + i, t % LANES] = scores[t, i]
    return rows


@inline
def _move(
    totals: np.ndarray,
    first: int,
    sources: np.ndarray,
    weights: np.ndarray,
    tempi: np.ndarray,
    most: Any,
    out: np.ndarray,
) -> None:
    """For one place, the best total with which each period is reached from its ``sources``."""
    count = len(tempi)
    top = near = spread(_NEVER)
    for k in range(count):
        near = near - spread(tempi[k] - tempi[max(k - 1, 0)])
        arriving = spread(_NEVER)
        for q in sources:
            arriving = larger(arriving, load(totals, first + q * count + k) + spread_at(weights, q))
        top, near = larger(top, arriving), larger(arriving, near)
        store(out, k, near)
    for k in range(count - 1, -1, -1):
        near = larger(load(out, k), near - spread(tempi[min(k + 1, count - 1)] - tempi[k]))
        store(out, k, larger(near, top - spread(most)))


@jit
def _forward(
    place_scores: np.ndarray, period_scores: np.ndarray, moves: tuple, totals: np.ndarray
) -> np.ndarray:
    """Fills one song's ``totals``. Returns, at ``t + 1``, the best total up to step ``t``."""
    (size, place_count), (places, tempi, most, shortest, start, restart) = place_scores.shape, moves
    count, blocks = len(tempi), -(-size // LANES)
    by_place, by_period = _in_blocks(place_scores, blocks), _in_blocks(period_scores, blocks)
    # Each state has a ring of its last blocks. Slot 0 is repeated at the end, for loads that wrap.
    ring = (shortest + count) // LANES + 2
    leaving = np.full((place_count * count * (ring + 1), LANES), _NEVER)
    # The last row of ``moved`` is scratch space, through which single lanes are reached.
    best, moved = np.zeros(blocks * LANES + 1, np.float32), np.empty((count + 1, LANES), np.float32)
    into = places.T.copy()
    sources = [np.flatnonzero(weights > _IMPOSSIBLE) for weights in into]
    for block in range(blocks):
        now, first = block * LANES, block * place_count * count
        for lane in range(LANES):
            moved[count, lane] = max(best[max(0, now + lane - shortest - count)] + restart, start)
        rested, top = load(moved, count), spread(_NEVER)
        for k in range(count):
            back, earned = (
                (now - shortest - k - 1) % (ring * LANES),
                load(by_period, block * count + k),
            )
            for p in range(place_count):
                at = (p * count + k) * (ring + 1) * LANES + back
                arriving = larger(larger(load_at(leaving, at), load_at(leaving, at + 1)), rested)
                total = arriving + load(by_place, block * place_count + p) + earned
                store(totals, first + p * count + k, total)
                top = larger(top, total)
        store(moved, count, top)
        for lane in range(LANES):
            best[now + lane + 1] = max(best[now + lane], moved[count, lane])
        slot = block % ring
        for p in range(place_count):
            _move(totals, first, sources[p], into[p], tempi, most, moved)
            for k in range(count):
                store(leaving, (p * count + k) * (ring + 1) + slot, load(moved, k))
                store(leaving, (p * count + k) * (ring + 1) + (slot or ring), load(moved, k))
    return best[: size + 1]


@jit
def _trace_back(totals: np.ndarray, best: np.ndarray, moves: tuple, path: np.ndarray) -> None:
    """Writes the beats into ``path``. The ``totals`` are (blocks, places * periods, LANES)."""
    places, tempi, most, shortest, start, restart = moves
    count = len(tempi)
    time, state = np.searchsorted(best, best[-1]) - 1, -1
    while time >= 0:
        state = int(np.argmax(totals[time // LANES, :, time % LANES])) if state < 0 else state
        place, period = divmod(state, count)
        path[time] = place
        rested, score, found = best[max(0, time - shortest - count)], -np.inf, -1
        for earlier in range(time - shortest - period, max(-1, time - shortest - period - 2), -1):
            for p in range(len(places)):
                for k in range(count if places[p, place] > _IMPOSSIBLE else 0):
                    value = (
                        totals[earlier // LANES, p * count + k, earlier % LANES] + places[p, place]
                    )
                    value -= min(abs(tempi[k] - tempi[period]), most)
                    if value > score:
                        score, found, state = value, earlier, p * count + k
        if score < max(rested + restart, start):
            found, state = np.searchsorted(best, rested * (rested + restart > start)) - 1, -1
        time = found


def best_beats(
    place_scores: np.ndarray,
    period_scores: np.ndarray,
    places: np.ndarray,
    tempi: np.ndarray,
    shortest: int,
    costs: list[float],
) -> np.ndarray | None:
    if shortest < LANES or place_scores.dtype != np.float32:
        return None
    (batch, size, place_count), (most, start, restart) = (
        place_scores.shape,
        np.array(costs, np.float32),
    )
    # From here on, ``start`` and ``restart`` are log-weights instead of costs.
    moves = places, tempi, most, shortest, -start, -restart
    paths = np.full((batch, size), -1)
    totals = np.empty((-(-size // LANES), place_count * len(tempi), LANES), np.float32)
    for song, path in enumerate(paths):
        best = _forward(place_scores[song], period_scores[song], moves, totals.reshape(-1, LANES))
        _trace_back(totals, best, moves, path)
    return paths
