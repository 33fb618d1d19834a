"""Whether one system really beats another."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from torchchord.core.errors import UsageError, check_kind
from torchchord.core.public import public


@public
@dataclass(frozen=True)
class Comparison:
    """The outcome of a rank test over songs.

    Attributes:
        test: ``wilcoxon`` for two systems, ``friedman`` for more.
        wins: the songs on which each system alone is best.
        mean_ranks: the best system on a song ranks highest.
        half_width: of the Tukey-Kramer intervals. Two mean ranks differ if theirs do not overlap.
        significant: pairs of a better and a worse system.
    """

    test: str
    statistic: float
    p_value: float
    songs: int
    wins: dict[str, int]
    mean_ranks: dict[str, float]
    half_width: float
    significant: list[tuple[str, str]]


def compare(scores: Mapping[str, Sequence[float]], *, alpha: float = 0.05) -> Comparison:
    """Test each system's scores on the same songs, in the same order. More is better."""
    check_kind(scores, Mapping, "scores", "a dict from each system's name to its scores")
    if len(scores) < 2 or len({len(values) for values in scores.values()} - {0}) != 1:
        raise UsageError("a comparison needs two or more systems with scores for the same songs")
    names, table = list(scores), np.array(list(scores.values()), dtype=float).T.round(12)
    songs, systems = table.shape
    ranks = stats.rankdata(table, axis=1)
    means = ranks.mean(0)
    # The variance of the ranks within a song, which ties lower.
    variance = ranks.var(1, ddof=1).mean()
    half_width = stats.studentized_range.isf(alpha, systems, np.inf) * np.sqrt(variance / songs) / 2
    statistic, p_value = 0.0, 1.0
    if variance:
        test = stats.wilcoxon if systems == 2 else stats.friedmanchisquare
        statistic, p_value = map(float, test(*table.T))
    if systems == 2:
        gain = table[:, 0] - table[:, 1]
        gain = gain[gain != 0]
        ahead = np.sign(gain) @ stats.rankdata(np.abs(gain)) > 0
        pairs = [(0, 1) if ahead else (1, 0)]
    else:
        everyone = itertools.permutations(range(systems), 2)
        pairs = [(a, b) for a, b in everyone if means[a] - means[b] > 2 * half_width]
    return Comparison(
        "wilcoxon" if systems == 2 else "friedman",
        statistic,
        p_value,
        songs,
        dict(zip(names, (ranks == systems).sum(0).tolist(), strict=True)),
        dict(zip(names, means.tolist(), strict=True)),
        float(half_width),
        [(names[a], names[b]) for a, b in pairs if p_value < alpha],
    )


def mean_interval(values: Sequence[float], weights: Sequence[float]) -> tuple[float, float, float]:
    """The weighted mean of two or more songs' values, and the ends of its 95 % t-interval."""
    shares, count = np.divide(weights, sum(weights)), len(values)
    mean = float(shares @ values)
    variance = np.square(shares * np.subtract(values, mean)).sum() * count / (count - 1)
    margin = float(stats.t.ppf(0.975, count - 1) * np.sqrt(variance))
    return mean, mean - margin, mean + margin
