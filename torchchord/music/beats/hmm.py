"""One HMM over the tempo, the metre and the place in the bar (Krebs, Böck and Widmer, 2015).

It moves from beat to beat, not from step to step. So a state is a place and a period, and at period
``k`` the next beat comes ``shortest + k`` steps later, or one more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchchord.core.tensors import LOWEST, take_frames
from torchchord.kernels.recurrences import bar_kernels

#: The costs of a bar that ends early, and of a change of metre.
_SHORT_BAR, _NEW_METRE = 20.0, 40.0


def places_of(metres: Sequence[int]) -> list[tuple[int, int]]:
    """The index of the metre, and the place from 0, of each state."""
    return [(index, place) for index, metre in enumerate(metres) for place in range(metre)]


def place_moves(metres: Sequence[int]) -> Tensor:
    """(places, places) log-weights ``[from, to]``."""

    def weight(metre: int, place: int, new_metre: int, new_place: int) -> float:
        if new_place:
            return 0 if (new_metre, new_place) == (metre, place + 1) else LOWEST
        return -_SHORT_BAR * (place + 1 < metres[metre]) - _NEW_METRE * (new_metre != metre)

    places = places_of(metres)
    weights = [[weight(*old, *new) for new in places] for old in places]
    return torch.tensor(weights, dtype=torch.float32)


def _after_changing_tempo(weights: Tensor, tempi: Tensor, most: float) -> Tensor:
    """``max over j of weights[..., j] - min(|tempi[j] - tempi[k]|, most)``. The ``tempi`` rise."""
    from_below = (weights + tempi).cummax(-1).values - tempi
    from_above = (weights - tempi).flip(-1).cummax(-1).values.flip(-1) + tempi
    return from_below.maximum(from_above).maximum(weights.amax(-1, keepdim=True) - most)


@bar_kernels
def best_beats(
    place_scores: Tensor,
    period_scores: Tensor,
    places: Tensor,
    tempi: Tensor,
    shortest: int,
    costs: list[float],
) -> Tensor:
    """Viterbi's (batch, steps) path: the place of each beat, and -1 between beats.

    A beat at step ``t`` earns ``place_scores[t, p] + period_scores[t, k]``. The move to it earns
    ``places[from, to]``, and costs the distance between the two periods' ``tempi``. No beat depends
    on a step nearer than ``shortest``, so ``shortest`` steps are solved at once.

    Args:
        costs: the most that a change of tempo costs, the cost of the first beat, and the cost of a
            beat after a rest that is longer than the longest period.
    """
    most, start, restart = costs
    (batch, size, states), count = place_scores.shape, len(tempi)
    reach, device = shortest + count, place_scores.device
    # Both tensors start ``reach + 1`` steps before the song. ``best`` is the best total so far.
    totals = place_scores.new_full((batch, reach + 1 + size, states, count), -math.inf)
    best = place_scores.new_zeros(batch, reach + 1 + size)
    leaving = totals[:, :reach].clone()
    steps, periods = torch.arange(shortest, device=device), torch.arange(count, device=device)
    before = (steps[:, None, None] + count - periods).expand(batch, -1, states, -1)
    for first in range(0, size, shortest):
        now = slice(first, min(first + shortest, size))
        own = slice(reach + 1 + now.start, reach + 1 + now.stop)
        ways = torch.maximum(leaving.gather(1, before), leaving.gather(1, before - 1))
        rested = (best[:, now, None, None] - restart).clamp_min(-start)
        arriving = ways[:, : now.stop - first].maximum(rested)
        total = arriving + place_scores[:, now, :, None] + period_scores[:, now, None]
        totals[:, own] = total
        best[:, own] = total.amax((2, 3)).cummax(1).values.maximum(best[:, own.start - 1, None])
        moved = (total[:, :, :, None] + places[..., None]).amax(2)
        leaving = torch.cat([leaving[:, shortest:], _after_changing_tempo(moved, tempi, most)], 1)
    return _trace_back(totals, best, places, tempi, shortest, costs)[:, reach + 1 :]


def _trace_back(
    totals: Tensor, best: Tensor, places: Tensor, tempi: Tensor, shortest: int, costs: list[float]
) -> Tensor:
    """Each move is found again from the totals, which is cheaper than storing the moves."""
    (batch, size, states, count), totals = totals.shape, totals.flatten(2)
    most, start, restart = costs
    changes = (tempi[:, None] - tempi).abs().clamp_max(most)
    # Where the best total so far was reached. Step 0 lies before the song, and ends the way back.
    reached = torch.searchsorted(best, best)
    time, both = reached[:, -1:], torch.arange(2, device=best.device)
    state = take_frames(totals, time).argmax(2)
    path = time.new_full((batch, size), -1)
    for _ in range(size // shortest + 1):
        place, period = state // count, state % count
        path.scatter_(1, time, place)
        times = (time - shortest - period - both).clamp_min(0)
        earlier = take_frames(totals, times).unflatten(2, (states, count))
        score, way = (
            (earlier + places.T[place][..., None] - changes[period][:, :, None])
            .flatten(1)
            .max(1, keepdim=True)
        )
        rested = (time - shortest - count - 1).clamp_min(0)
        again = best.gather(1, rested) - restart
        goes_on, last = (
            score >= again.clamp_min(-start),
            reached.gather(1, rested) * (again > -start),
        )
        time = torch.where(goes_on, times.gather(1, way // (states * count)), last)
        state = torch.where(goes_on, way % (states * count), take_frames(totals, last).argmax(2))
    return path
