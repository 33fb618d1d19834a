"""One HMM over the tempo, the metre and the place in the bar (Krebs, Böck and Widmer, 2015).

It moves from beat to beat, not from step to step. So a state is a place and a period, and at period
``k`` the next beat comes ``shortest + k`` steps later, or one more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchchord.kernels.operator import operator
from torchchord.tensors import LOWEST, take_frames

#: What these cost: a bar that ends early, a change of metre, a change of tempo by a factor of e,
#: and at most any change of tempo.
_SHORT_BAR, _NEW_METRE, _PER_TEMPO, _NEW_TEMPO = 10.0, 40.0, 60.0, 50.0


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
    return torch.tensor([[weight(*old, *new) for new in places] for old in places])


def tempo_moves(periods: Tensor) -> Tensor:
    """(periods, periods) log-weights."""
    return -(_PER_TEMPO * (periods[:, None] / periods).log().abs()).clamp_max(_NEW_TEMPO)


@operator("beats.best_beats", 2.5e-6, shapes=lambda scores, *_: scores[..., 0].long())
def best_beats(
    place_scores: Tensor,
    period_scores: Tensor,
    places: Tensor,
    tempi: Tensor,
    shortest: int,
    start: float,
    restart: float,
) -> Tensor:
    """Viterbi's (batch, steps) path: the place of each beat, and -1 between beats.

    A beat at step ``t`` earns ``place_scores[t, p] + period_scores[t, k]``, and ``places`` and
    ``tempi`` for the move to it. Or it is the first and earns ``start``, or it follows a rest of
    more than the longest period and earns ``restart``. No beat depends on the ``shortest`` steps
    before it, so that many are solved at once.
    """
    (batch, size, states), count = place_scores.shape, len(tempi)
    reach, device = shortest + count, place_scores.device
    # Both lines have ``reach + 1`` steps before the song, and ``best`` is the best total so far.
    totals = place_scores.new_full((batch, reach + 1 + size, states, count), -math.inf)
    best = place_scores.new_zeros(batch, reach + 1 + size)
    leaving = totals[:, :reach].clone()
    steps, periods = torch.arange(shortest, device=device), torch.arange(count, device=device)
    before = (steps[:, None, None] + count - periods).expand(batch, -1, states, -1)
    for first in range(0, size, shortest):
        now = slice(first, min(first + shortest, size))
        own = slice(reach + 1 + now.start, reach + 1 + now.stop)
        ways = torch.maximum(leaving.gather(1, before), leaving.gather(1, before - 1))
        rested = (best[:, now, None, None] + restart).clamp_min(start)
        arriving = ways[:, : now.stop - first].maximum(rested)
        total = arriving + place_scores[:, now, :, None] + period_scores[:, now, None]
        totals[:, own] = total
        best[:, own] = total.amax((2, 3)).cummax(1).values.maximum(best[:, own.start - 1, None])
        moved = (total[:, :, :, None] + places[..., None]).amax(2)
        leaving = torch.cat([leaving[:, shortest:], (moved[..., None] + tempi).amax(3)], 1)
    return _trace_back(totals, best, places, tempi, shortest, start, restart)[:, reach + 1 :]


def _trace_back(
    totals: Tensor,
    best: Tensor,
    places: Tensor,
    tempi: Tensor,
    shortest: int,
    start: float,
    restart: float,
) -> Tensor:
    """Each move is found again from the totals, which is cheaper than keeping all of them."""
    (batch, size, states, count), totals = totals.shape, totals.flatten(2)
    # Where the best total so far was reached. Step 0 lies before the song, and ends the way back.
    reached = torch.searchsorted(best, best)
    time, both = reached[:, -1:], torch.arange(2, device=best.device)
    state = take_frames(totals, time).argmax(2)
    path = torch.full((batch, size), -1, device=best.device)
    for _ in range(size // shortest + 1):
        place, period = state // count, state % count
        path.scatter_(1, time, place)
        times = (time - shortest - period - both).clamp_min(0)
        earlier = take_frames(totals, times).unflatten(2, (states, count))
        score, way = (
            (earlier + places.T[place][..., None] + tempi.T[period][:, :, None])
            .flatten(1)
            .max(1, keepdim=True)
        )
        rested = (time - shortest - count - 1).clamp_min(0)
        again = best.gather(1, rested) + restart
        goes_on, last = score >= again.clamp_min(start), reached.gather(1, rested) * (again > start)
        time = torch.where(goes_on, times.gather(1, way // (states * count)), last)
        state = torch.where(goes_on, way % (states * count), take_frames(totals, last).argmax(2))
    return path
