"""From patterns, chords and a grid to notes and drum strokes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from scripts.training.audio.grid import Grid
from scripts.training.audio.patterns import draw_kit, draw_pattern, ticks_per_beat
from scripts.training.audio.players import Voicing
from scripts.training.audio.score import Note, Random, Span, pick

KICK, _CRASH, _TOMS = 36, 49, (38, 38, 48, 47, 45, 43)


def _marks(part: str, grid: Grid, changes: list[float], rng: Random) -> list[tuple[float, str]]:
    """Times and marks. The pattern varies a little, may change, and sounds each new chord."""
    pattern, marks = draw_pattern(part, grid.metre, grid.beat, rng), dict[float, str]()
    slips, renewal = rng.choice([0, 0.04, 0.15]), rng.choice([0, 0.4])
    for index, (first, stop) in enumerate(grid.each_bar()):
        if (index % 4 == 0 or part == "comped") and rng.random() < renewal:
            pattern = draw_pattern(part, grid.metre, grid.beat, rng)
        bar = pattern[index % len(pattern)]
        for tick, mark in enumerate(bar):
            mark = bar[rng.integers(len(bar))] if tick and rng.random() < slips else mark
            if mark != "." and (position := first + tick * grid.metre / len(bar)) < stop:
                marks[round(grid.time(position), 3)] = mark
    times = np.array([*marks, -1.0])
    for change in changes:
        if np.abs(times - change).min() > 0.01 and (part == "held" or rng.random() < 0.8):
            marks[change + 0.001] = {"bass": "B", "thumb": "B", "broken": "0", "comped": "x"}.get(
                part, "X"
            )
    return sorted(marks.items())


def pushed(spans: list[Span], grid: Grid, chance: float, rng: Random) -> list[Span]:
    """Some chords come an eighth early."""
    played = [span._replace(beats=span.beats.copy()) for span in spans]
    for before, span in itertools.pairwise(played):
        if len(before.beats) > 2 and rng.random() < chance:
            early = grid.time(np.searchsorted(grid.times, span.start - 1e-6) - 0.5)
            before.beats[-1] = span.beats[0] = early
    return played


def play(part: str, spans: list[Span], grid: Grid, voicing: Voicing, rng: Random) -> Iterator[Note]:
    starts = [span.start for span in spans]
    marks = _marks(part, grid, starts, rng)
    legato = 1.0 if rng.random() < 0.7 or part == "held" else rng.uniform(0.4, 0.9)
    rolled = rng.uniform(0.002, 0.012) if part == "strummed" else rng.choice([0, 0, 0, 0.01])
    rush, accent = rng.choice([0, 0.006, 0.016]), rng.uniform(0, 0.5)
    for (start, mark), (end, _) in itertools.pairwise([*marks, (spans[-1].end, "-")]):
        span = spans[max(0, np.searchsorted(starts, start + 0.01) - 1)]
        if mark == "-" or not span.chord or end <= start or start > span.end:
            continue
        pitches, seconds = voicing(span.chord), (end - start) * legato
        if mark.isdigit():
            chosen = [pitches[int(mark) % len(pitches)]]
        else:
            chosen = {"B": pitches[:1], "x": pitches[1:], "u": pitches[:-5:-1]}.get(mark, pitches)
        if legato == 1 and part not in ("bass", "thumb") and (mark.isdigit() or mark == "B"):
            seconds = max(seconds, min(span.end - start, 2.0))
        gain = (1 if mark in "XB0" else 1 - accent) * rng.lognormal(0, 0.15)
        start += rng.normal(0, rush) - rolled * len(chosen) / 3
        for order, pitch in enumerate(chosen):
            yield Note(start + order * rolled, 0.02 if mark == "c" else seconds, pitch, gain)


def drum_machine(grid: Grid, rng: Random) -> Iterator[Note]:
    """Bass drum, snare and cymbals, with a fill and a crash now and then."""
    kit, per_beat = draw_kit(grid.metre, grid.beat, rng), ticks_per_beat(grid.metre, grid.beat, rng)
    snare = pick({38: 5, 40: 2, 37: 1.5, 39: 1, 54: 0.3}, rng)
    cymbal = pick({42: 6, 51: 2, 46: 0.7, 69: 0.5, 70: 0.5, 54: 0.5, 0: 1}, rng)
    level, (on, off) = rng.uniform(0.25, 0.9), pick({(1, 1): 2, (1, 0.55): 3, (0.3, 1): 0.7}, rng)
    fills = rng.choice([0, 0.6])
    for index, (first, stop) in enumerate(grid.each_bar()):
        fill = stop - int(rng.integers(1, 3)) * (index % 4 == 3 and rng.random() < fills)
        hits = [(first, _CRASH, 0.7)] * bool(index % 4 == 0 and rng.random() < fills)
        for tick, mark in enumerate(kit):
            keys = {"K": [KICK], "S": [snare], "F": [KICK, snare]}.get(mark, [])
            hits += [(first + tick * grid.metre / len(kit), key, 1.0) for key in keys]
        for tick in range(per_beat * (stop - first) * bool(cymbal)):
            hits.append((first + tick / per_beat, cymbal, level * (off if tick % per_beat else on)))
        hits = [hit for hit in hits if hit[0] < fill]
        hits += [(at, rng.choice(_TOMS), 0.8) for at in np.arange(fill, stop - 0.01, 1 / per_beat)]
        yield from (Note(grid.time(at), 1, int(key), gain) for at, key, gain in hits)
