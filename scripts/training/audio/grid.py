"""Musical time: beats, bars and the chords on them. A *position* counts beats from the first."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scripts.training.audio.score import Random, Span, pick


@dataclass(frozen=True)
class Grid:
    #: Of each beat, and of the end of the last.
    times: np.ndarray
    #: The positions at which bars start, and the end.
    bars: np.ndarray
    #: Beats to a whole bar. Two are dotted.
    metre: int
    #: Where in a beat its second eighth falls.
    swing: float = 0.5

    @property
    def beat(self) -> float:
        return float(np.median(np.diff(self.times)))

    def time(self, position: float) -> float:
        whole, part = divmod(position, 1)
        if self.swing != 0.5:
            part = np.interp(part, [0, 0.5, 1], [0, self.swing, 1])
        return float(np.interp(whole + part, np.arange(len(self.times)), self.times))

    def each_bar(self) -> Iterator[tuple[int, int]]:
        return itertools.pairwise(self.bars.tolist())


def draw_beat(metre: int, rng: Random) -> float:
    """In seconds: mostly near the metre's usual tempo, and sometimes anywhere in its range."""
    usual, slowest, fastest = {4: (112, 56, 210), 3: (125, 70, 215), 2: (64, 50, 115)}[metre]
    bpm = usual * rng.lognormal(0, 0.27)
    if rng.random() < 0.25 or not slowest < bpm < fastest:
        bpm = np.exp(rng.uniform(np.log(slowest), np.log(fastest)))
    return 60 / bpm


def draw_grid(metre: int, beat: float, start: float, end: float, rng: Random) -> Grid:
    """Whole bars from ``start`` to past ``end``. The tempo may change, and a bar be short."""
    count = int(1.6 * (end - start) / beat) + 2 * metre
    drift = pick({0.0: 5, 0.003: 3, 0.008: 1}, rng)
    gaps = beat * np.exp(np.cumsum(rng.normal(0, drift, count)) + rng.normal(0, 2 * drift, count))
    sizes = np.full(count // metre, metre)
    if metre == 4 and rng.random() < 0.12:
        sizes[rng.integers(1, max(2, len(sizes) // 2))] = pick({2: 5, 3: 1}, rng)
    bars = np.r_[0, np.cumsum(sizes)]
    if rng.random() < 0.08:
        other = np.clip(draw_beat(metre, rng) / beat, 0.68, 1.45)
        gaps[bars[rng.integers(1, max(2, len(bars) // 2))] :] *= other
    times = start + np.r_[0, np.cumsum(gaps)]
    bars = bars[: np.searchsorted(times[bars], end) + 1]
    swung = metre != 2 and rng.random() < 0.17
    return Grid(times[: bars[-1] + 1], bars, metre, rng.uniform(0.58, 0.7) if swung else 0.5)


def lay_out(
    labels: list[str], grid: Grid, rng: Random, *, a_bar_each: bool = False, quick: bool = False
) -> list[Span]:
    """Chords on the bars, in a harmonic rhythm that repeats. Slow music has more to a bar."""
    bar = grid.metre * grid.beat
    halves = pick({0.0: 4, 0.2: 3, 0.8: 1.5 * (bar > 1.7) + 3 * (bar > 2.8)}, rng)
    ties = pick({0.0: 4, 0.25: 3, 0.6: 1 + 3 * (bar < 1.6)}, rng)
    halves, ties = (0.1 * halves, 0.2 * ties) if a_bar_each else (halves, ties)
    halves, ties = (halves + rng.choice([0, 0, 0.3]), 0.6 * ties) if quick else (halves, ties)
    cycle = []
    for index in range(pick({4: 2, 8: 2, 12: 1, 32: 1}, rng)):
        held = index % 4 and rng.random() < ties * (1.5 if index % 2 else 0.8)
        cuts = {
            4: {(2,): 12, (3,): 1, (2, 3): 1, (1, 2, 3): 0.4},
            3: {(2,): 1, (): 3},
            2: {(1,): 1},
        }
        inner = pick(cuts[grid.metre], rng) if rng.random() < halves else ()
        cycle.append([0] * (not held) + list(inner))
    changes = [
        first + beat
        for (first, stop), beats in zip(grid.each_bar(), itertools.cycle(cycle))
        for beat in beats
        if first + beat < stop
    ]
    edges = itertools.pairwise([*changes, int(grid.bars[-1])])
    return [Span(x, grid.times[a : b + 1]) for (a, b), x in zip(edges, itertools.cycle(labels))]
