"""The HMM of beats and bars. The reference is in ``music.beats.hmm``."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit

#: Periods in one turn of a vectorised loop.
_LANES = 16
#: A move that weighs less is never made.
_IMPOSSIBLE = -1e20


@inline
def _raise_to(best: np.ndarray, row: np.ndarray, offset: float) -> None:
    for k in range(len(best)):
        value = row[k] + offset
        best[k] = value if value > best[k] else best[k]


@jit
def _forward(
    place_scores: np.ndarray,
    period_scores: np.ndarray,
    places: np.ndarray,
    tempi: np.ndarray,
    shortest: int,
    start: float,
    restart: float,
    totals: np.ndarray,
) -> np.ndarray:
    """Fills one song's ``totals``. Gives, at ``t + 1``, the best of them up to step ``t``."""
    (size, states, count), kind = totals.shape, totals.dtype
    reach, width = shortest + count, -(-count // _LANES) * _LANES
    leaving, moved = np.full((reach + 1, states, width), -np.inf, kind), np.empty(count, kind)
    wide, best = np.zeros((count, width), kind), np.zeros(size + 1, kind)
    wide[:, :count] = tempi
    for t in range(size):
        rested, top, now = (
            kind.type(max(best[max(0, t - reach)] + restart, start)),
            best[t],
            t % (reach + 1),
        )
        for k in range(count):
            one, other = now - shortest - k, now - shortest - k - 1  # negative ones wrap around
            for p in range(states):
                arriving = max(leaving[one, p, k], leaving[other, p, k], rested)
                totals[t, p, k] = arriving + place_scores[t, p] + period_scores[t, k]
                top = max(top, totals[t, p, k])
        best[t + 1] = top
        for p in range(states):
            moved[:], leaving[now, p] = -np.inf, -np.inf
            for q in range(states):
                if places[q, p] > _IMPOSSIBLE:
                    _raise_to(moved, totals[t, q], places[q, p])
            for k in range(count):
                _raise_to(leaving[now, p], wide[k], moved[k])
    return best


@jit
def best_beats(
    place_scores: np.ndarray,
    period_scores: np.ndarray,
    places: np.ndarray,
    tempi: np.ndarray,
    shortest: int,
    start: float,
    restart: float,
) -> np.ndarray:
    (batch, size, states), count = place_scores.shape, len(tempi)
    paths = np.full((batch, size), -1, np.int64)
    totals = np.empty((size, states, count), place_scores.dtype)
    for song in range(batch):
        best = _forward(
            place_scores[song], period_scores[song], places, tempi, shortest, start, restart, totals
        )
        time, state = np.searchsorted(best, best[size]) - 1, -1
        while time >= 0:
            state = int(np.argmax(totals[time])) if state < 0 else state
            place, period = divmod(state, count)
            paths[song, time] = place
            rested, score, found = best[max(0, time - shortest - count)], -np.inf, -1
            for earlier in range(
                time - shortest - period, max(-1, time - shortest - period - 2), -1
            ):
                for p in range(states):
                    for k in range(count):
                        value = totals[earlier, p, k] + places[p, place] + tempi[k, period]
                        if value > score:
                            score, found, state = value, earlier, p * count + k
            if score < max(rested + restart, start):
                found, state = np.searchsorted(best, rested * (rested + restart > start)) - 1, -1
            time = found
    return paths
