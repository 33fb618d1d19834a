"""The recurrences of an HMM. The references, and the tables' forms, are in ``temporal.hmm``."""

from __future__ import annotations

import math

import numpy as np

from torchchord.kernels.cpu.elementary import exp, log
from torchchord.kernels.cpu.jit import inline, jit

OWN, LEAVE, ENTER = 0, 1, 2
#: Sums are taken of probabilities. One outside these bounds is taken again, of logarithms.
_SMALLEST, _LARGEST = 1e-250, 1e250
#: States in one turn of a vectorised loop.
_LANES = 32
#: Rows of a table that one such loop takes.
_SOURCES = 5


@inline
def _top(values: np.ndarray, count: int) -> float:
    """The greatest of the first values, or 0 in place of minus infinity."""
    top = values[0]
    for i in range(1, count):
        top = values[i] if values[i] > top else top
    return top if top > -np.inf else values.dtype.type(0)


@inline
def _best_source(delta: np.ndarray, rows: np.ndarray, sticky: bool, target: int) -> int:
    best, source = -np.inf, 0
    for i in range(len(delta)):
        if sticky:
            value = delta[i] + (rows[OWN, i] if i == target else rows[ENTER, target])
        else:
            value = delta[i] + rows[i, target]
        if value > best:
            best, source = value, i
    return source


@inline
def _widened(values: np.ndarray, rows: int) -> np.ndarray:
    """With zeros to a multiple of so many rows, and of a vectorised loop's lanes in columns."""
    height, width = values.shape
    wide = np.zeros((-(-height // rows) * rows, -(-width // _LANES) * _LANES), values.dtype)
    wide[:height, :width] = values
    return wide


@inline
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@jit
def _best_arrivals(delta: np.ndarray, rows: np.ndarray, best: np.ndarray) -> None:
    """Five sources at a time share each load and store of ``best``."""
    for j in range(len(best)):
        best[j] = -np.inf
    for i in range(0, len(rows), _SOURCES):
        a, b, c, d, e = delta[i], delta[i + 1], delta[i + 2], delta[i + 3], delta[i + 4]
        for j in range(len(best)):
            first = _larger(a + rows[i, j], b + rows[i + 1, j])
            second = _larger(c + rows[i + 2, j], d + rows[i + 3, j])
            best[j] = _larger(_larger(first, second), _larger(e + rows[i + 4, j], best[j]))


@jit
def best_path(
    emissions: np.ndarray, table: np.ndarray, initial: np.ndarray, lengths: np.ndarray, sticky: bool
) -> np.ndarray:
    """Only the scores are kept on the way forward. Pointers are found where the path needs them."""
    batch, time, states = emissions.shape
    path = np.full((batch, time), -1, np.int64)
    deltas = np.empty((time, states), emissions.dtype)
    delta = np.full(states + _SOURCES, -np.inf, emissions.dtype)
    for song in range(batch):
        rows = _widened(table[song % len(table)], _SOURCES)
        best = _widened(initial[song : song + 1], 1)[0]
        for t in range(lengths[song]):
            for j in range(states):
                delta[j] = best[j] + emissions[song, t, j]
            top = _top(delta, states)
            for j in range(states):
                delta[j] = deltas[t, j] = delta[j] - top
            if sticky:
                for j in range(states):
                    best[j] = _larger(delta[j] + rows[OWN, j], rows[ENTER, j])
            else:
                _best_arrivals(delta, rows, best)
        if lengths[song]:
            state = path[song, lengths[song] - 1] = np.argmax(deltas[lengths[song] - 1])
            for t in range(lengths[song] - 2, -1, -1):
                state = path[song, t] = _best_source(deltas[t], rows, sticky, state)
    return path


@inline
def _move(rows: np.ndarray, sticky: bool, i: int, j: int) -> float:
    return rows[LEAVE, i] + rows[ENTER, j] if sticky else rows[i, j]


@jit
def _log_arrival(alpha: np.ndarray, rows: np.ndarray, sticky: bool, j: int) -> float:
    own = alpha[j] + rows[OWN, j] if sticky else -np.inf
    top = own
    for i in range(len(alpha)):
        top = max(top, alpha[i] + _move(rows, sticky, i, j))
    if top == -np.inf:
        return top
    total = math.exp(own - top)
    for i in range(len(alpha)):
        total += math.exp(alpha[i] + _move(rows, sticky, i, j) - top)
    return top + math.log(total)


@jit
def _spread(shares: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """``out = shares @ weights``, for widened weights."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(0, len(weights), _SOURCES):
        a, b, c, d, e = shares[i], shares[i + 1], shares[i + 2], shares[i + 3], shares[i + 4]
        if a != 0 or b != 0 or c != 0 or d != 0 or e != 0:
            for j in range(len(out)):
                first = a * weights[i, j] + b * weights[i + 1, j] + c * weights[i + 2, j]
                out[j] += first + d * weights[i + 3, j] + e * weights[i + 4, j]


@inline
def _step(
    alpha: np.ndarray,
    states: int,
    weights: np.ndarray,
    sticky: bool,
    shares: np.ndarray,
    arrivals: np.ndarray,
) -> tuple[float, float]:
    """Fills the last two. Returns the log taken out of ``alpha``, and the weight that leaves."""
    top, leaving, width = _top(alpha, states), 0.0, len(arrivals)
    for i in range(width):
        alpha[i] -= top
        shares[i] = exp(alpha[i])
    if sticky:
        for i in range(width):
            leaving += shares[i] * weights[LEAVE, i]
        for j in range(width):
            arrivals[j] = shares[j] * weights[OWN, j] + leaving * weights[ENTER, j]
    else:
        _spread(shares, weights, arrivals)
    return top, leaving


@inline
def _workspace(states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """``alpha``, whose spare lanes are impossible states; shares; arrivals; one more row."""
    width = -(-states // _LANES) * _LANES
    return np.full(width, -np.inf), np.zeros(width + _SOURCES), np.zeros(width), np.zeros(width)


@jit
def forward_pass(
    emissions: np.ndarray, table: np.ndarray, initial: np.ndarray, lengths: np.ndarray, sticky: bool
) -> tuple[np.ndarray, np.ndarray]:
    batch, time, states = emissions.shape
    predictions, scales = np.zeros_like(emissions), np.zeros((batch, time), emissions.dtype)
    alpha, shares, arrivals, logs = _workspace(states)
    for song in range(batch):
        rows = table[song % len(table)].astype(np.float64)
        weights, taken = _widened(np.exp(rows), _SOURCES), 0.0
        logs[:states] = initial[song]
        for t in range(lengths[song]):
            if t:
                taken, _ = _step(alpha, states, weights, sticky, shares, arrivals)
                for j in range(len(logs)):
                    logs[j] = log(arrivals[j])
                for j in range(states):
                    if not _SMALLEST < arrivals[j] < _LARGEST:
                        logs[j] = _log_arrival(alpha[:states], rows, sticky, j)
            top, possible = _top(logs, states), False
            for j in range(states):
                predictions[song, t, j] = logs[j] - top
                alpha[j] = logs[j] - top + emissions[song, t, j]
                possible |= logs[j] != -np.inf
            scales[song, t] = taken + top if possible else 0
    return predictions, scales


@jit
def _return_exactly(
    alpha: np.ndarray,
    rows: np.ndarray,
    sticky: bool,
    j: int,
    gradient: float,
    sources: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Share one state's gradient among the ways into it, in logarithms."""
    total = _log_arrival(alpha, rows, sticky, j)
    if total == -np.inf:
        return
    for i in range(len(alpha)):
        part = gradient * math.exp(alpha[i] + _move(rows, sticky, i, j) - total)
        sources[i] += part
        if sticky:
            counts[LEAVE, i] += part
            counts[ENTER, j] += part
        else:
            counts[i, j] += part
    if sticky:
        part = gradient * math.exp(alpha[j] + rows[OWN, j] - total)
        sources[j] += part
        counts[OWN, j] += part


@jit
def forward_gradients(
    gradient: np.ndarray,
    predictions: np.ndarray,
    emissions: np.ndarray,
    table: np.ndarray,
    lengths: np.ndarray,
    sticky: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    batch, _, states = emissions.shape
    of_emissions, of_initial = np.zeros_like(emissions), np.zeros((batch, states), emissions.dtype)
    of_table = np.zeros(table.shape)
    alpha, shares, arrivals, returns = _workspace(states)
    ratios, sources = np.zeros_like(shares), np.zeros_like(returns)
    for song in range(batch):
        rows, counts = table[song % len(table)].astype(np.float64), of_table[song % len(table)]
        weights, backwards = _widened(np.exp(rows), _SOURCES), _widened(np.exp(rows.T), _SOURCES)
        # The table's gradient, but for the factor ``weights``, which is the same in every frame.
        pairs = np.zeros_like(weights)
        sources[:] = 0.0
        for t in range(lengths[song] - 2, -1, -1):
            for j in range(states):
                alpha[j] = np.float64(predictions[song, t, j]) + emissions[song, t, j]
                ratios[j], sources[j] = gradient[song, t + 1, j] + sources[j], 0.0
            _, leaving = _step(alpha, states, weights, sticky, shares, arrivals)
            for j in range(states):
                if _SMALLEST < arrivals[j] < _LARGEST:
                    ratios[j] /= arrivals[j]
                elif ratios[j] != 0:
                    _return_exactly(alpha[:states], rows, sticky, j, ratios[j], sources, counts)
                    ratios[j] = 0.0
            if sticky:
                _return_sticky(ratios, shares, leaving, weights, returns, pairs)
            else:
                _spread(ratios, backwards, returns)
                _add_products(shares, ratios, pairs)
            for i in range(states):
                sources[i] += shares[i] * returns[i]
                of_emissions[song, t, i] = sources[i]
        counts += (pairs * weights)[: len(rows), :states]
        for j in range(states if lengths[song] else 0):
            of_initial[song, j] = gradient[song, 0, j] + sources[j]
    return of_emissions, of_table.astype(table.dtype), of_initial


@inline
def _return_sticky(
    ratios: np.ndarray,
    shares: np.ndarray,
    leaving: float,
    weights: np.ndarray,
    returns: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """``ratios`` are the states' gradients over their sums, and ``returns`` those of the shares."""
    entering = 0.0
    for j in range(len(returns)):
        entering += weights[ENTER, j] * ratios[j]
        pairs[ENTER, j] += leaving * ratios[j]
    for i in range(len(returns)):
        returns[i] = weights[OWN, i] * ratios[i] + weights[LEAVE, i] * entering
        pairs[OWN, i] += shares[i] * ratios[i]
        pairs[LEAVE, i] += shares[i] * entering


@jit
def _add_products(shares: np.ndarray, ratios: np.ndarray, pairs: np.ndarray) -> None:
    for i in range(len(pairs)):
        share = shares[i]
        if share != 0:
            for j in range(pairs.shape[1]):
                pairs[i, j] += share * ratios[j]
