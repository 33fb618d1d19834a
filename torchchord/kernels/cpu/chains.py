"""The recurrences of an HMM. The references, and the tables' forms, are in ``temporal``."""

from __future__ import annotations

import math

import numpy as np

from torchchord.kernels.cpu.jit import inline, jit

OWN, LEAVE, ENTER = 0, 1, 2
#: Sums are taken of probabilities. One outside these bounds is taken again, of logarithms.
_SMALLEST, _LARGEST = 1e-250, 1e250
#: States in one turn of a vectorised loop.
_LANES = 32


@inline
def _top(values: np.ndarray) -> float:
    """The greatest value, or 0 in place of minus infinity."""
    top = values[0]
    for i in range(1, len(values)):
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


@jit
def best_path(
    emissions: np.ndarray, table: np.ndarray, initial: np.ndarray, lengths: np.ndarray, sticky: bool
) -> np.ndarray:
    """Only the scores are kept on the way forward. Pointers are found where the path needs them."""
    batch, time, states = emissions.shape
    path = np.full((batch, time), -1, np.int64)
    width = -(-states // _LANES) * _LANES
    deltas = np.empty((time, states), emissions.dtype)
    rows = np.zeros((table.shape[1], width), emissions.dtype)
    best = np.empty(width, emissions.dtype)
    for song in range(batch):
        own = table[song % len(table)]
        for i in range(len(own)):
            for j in range(states):
                rows[i, j] = own[i, j]
        for j in range(states):
            best[j] = initial[song, j]
        for t in range(lengths[song]):
            delta = deltas[t]
            for j in range(states):
                delta[j] = best[j] + emissions[song, t, j]
            top = _top(delta)
            for j in range(states):
                delta[j] -= top
            if sticky:
                for j in range(states):
                    stay = delta[j] + rows[OWN, j]
                    best[j] = stay if stay > rows[ENTER, j] else rows[ENTER, j]
                continue
            for j in range(width):
                best[j] = -np.inf
            for i in range(states):
                source, row = delta[i], rows[i]
                for j in range(width):
                    value = source + row[j]
                    best[j] = value if value > best[j] else best[j]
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


@inline
def _step(
    prediction: np.ndarray,
    emission: np.ndarray,
    weights: np.ndarray,
    sticky: bool,
    alpha: np.ndarray,
    shares: np.ndarray,
    arrivals: np.ndarray,
) -> tuple[float, float]:
    """Fills the last three. Returns the log taken out of ``alpha``, and the weight that leaves."""
    states, leaving = len(alpha), 0.0
    for i in range(states):
        alpha[i] = np.float64(prediction[i]) + emission[i]
    top = _top(alpha)
    for i in range(states):
        alpha[i] -= top
        shares[i] = 0.0 if alpha[i] < -700 else math.exp(alpha[i])
        arrivals[i] = 0.0
    if sticky:
        for i in range(states):
            leaving += shares[i] * weights[LEAVE, i]
        for j in range(states):
            arrivals[j] = shares[j] * weights[OWN, j] + leaving * weights[ENTER, j]
    else:
        for i in range(states):
            share, row = shares[i], weights[i]
            if share != 0:
                for j in range(states):
                    arrivals[j] += share * row[j]
    return top, leaving


@jit
def predict(
    emissions: np.ndarray, table: np.ndarray, initial: np.ndarray, lengths: np.ndarray, sticky: bool
) -> tuple[np.ndarray, np.ndarray]:
    batch, time, states = emissions.shape
    predictions, scales = np.zeros_like(emissions), np.zeros((batch, time), emissions.dtype)
    logs, alpha, shares, arrivals = np.empty((4, states))
    for song in range(batch):
        rows = table[song % len(table)].astype(np.float64)
        weights, taken = np.exp(rows), 0.0
        for j in range(states):
            logs[j] = initial[song, j]
        for t in range(lengths[song]):
            if t:
                taken, _ = _step(
                    logs, emissions[song, t - 1], weights, sticky, alpha, shares, arrivals
                )
                for j in range(states):
                    if _SMALLEST < arrivals[j] < _LARGEST:
                        logs[j] = math.log(arrivals[j])
                    else:
                        logs[j] = _log_arrival(alpha, rows, sticky, j)
            top = _top(logs)
            for j in range(states):
                logs[j] -= top
                predictions[song, t, j] = logs[j]
                if logs[j] != -np.inf:
                    scales[song, t] = taken + top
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
def predict_gradients(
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
    sources, ratios, alpha, shares, arrivals = np.empty((5, states))
    for song in range(batch):
        rows, counts = table[song % len(table)].astype(np.float64), of_table[song % len(table)]
        weights = np.exp(rows)
        for j in range(states):
            sources[j] = 0.0
        for t in range(lengths[song] - 2, -1, -1):
            prediction, emission = predictions[song, t], emissions[song, t]
            _, leaving = _step(prediction, emission, weights, sticky, alpha, shares, arrivals)
            for j in range(states):
                ratios[j], sources[j] = gradient[song, t + 1, j] + sources[j], 0.0
            for j in range(states):
                if _SMALLEST < arrivals[j] < _LARGEST:
                    ratios[j] /= arrivals[j]
                elif ratios[j] != 0:
                    _return_exactly(alpha, rows, sticky, j, ratios[j], sources, counts)
                    ratios[j] = 0.0
            _return_ratios(ratios, shares, leaving, weights, sticky, sources, counts)
            for i in range(states):
                of_emissions[song, t, i] = sources[i]
        for j in range(states if lengths[song] else 0):
            of_initial[song, j] = gradient[song, 0, j] + sources[j]
    return of_emissions, of_table.astype(table.dtype), of_initial


@inline
def _return_ratios(
    ratios: np.ndarray,
    shares: np.ndarray,
    leaving: float,
    weights: np.ndarray,
    sticky: bool,
    sources: np.ndarray,
    counts: np.ndarray,
) -> None:
    """The same for all other states at once; ``ratios`` are their gradients over their sums."""
    states = len(ratios)
    if sticky:
        entering = 0.0
        for j in range(states):
            entering += weights[ENTER, j] * ratios[j]
            counts[ENTER, j] += leaving * weights[ENTER, j] * ratios[j]
        for i in range(states):
            own = shares[i] * weights[OWN, i] * ratios[i]
            left = shares[i] * weights[LEAVE, i] * entering
            sources[i] += own + left
            counts[OWN, i] += own
            counts[LEAVE, i] += left
        return
    for i in range(states):
        share, row, count, total = shares[i], weights[i], counts[i], 0.0
        if share != 0:
            for j in range(states):
                part = share * row[j] * ratios[j]
                count[j] += part
                total += part
            sources[i] += total
