"""From a progression to the notes of an accompanist, a bassist or a singer."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from scripts.training.audio import voicings
from scripts.training.audio.score import (
    Note,
    Random,
    Span,
    pick,
    pitch_classes,
    scale_of,
    scale_over,
)
from torchchord.chords.labels import Chord

Voicing = Callable[[Chord], list[int]]


def _rhythm(density: float, per_beat: int, rng: Random) -> np.ndarray:
    """Which of a bar's ticks are played. Beats are likelier, and the first is certain."""
    ticks = np.arange(4 * per_beat)
    return (rng.random(len(ticks)) < density * np.where(ticks % per_beat, 0.8, 1.3)) | (ticks == 0)


def _strokes(span: Span, rhythm: np.ndarray) -> Iterator[tuple[int, float, float]]:
    """Each stroke's tick, its start, and the seconds until the next."""
    ticks = span.ticks(len(rhythm) // 4)
    played = np.flatnonzero(np.resize(rhythm, len(ticks) - 1))
    starts = ticks[played]
    yield from zip(played.tolist(), starts, np.diff(starts, append=span.end), strict=True)


def accompany(
    spans: list[Span], voicing: Voicing, style: str, rng: Random, ornaments: float = 0.0
) -> Iterator[Note]:
    """``held``, ``struck``, ``strummed``, ``broken``, ``oompah`` or ``offbeat``."""
    per_beat = pick({1: 1, 2: 4, 3: 1, 4: 1.5}, rng)
    rhythm = _rhythm(rng.uniform(*((0.75, 1.3) if style == "broken" else (0.15, 1))), per_beat, rng)
    if style in ("held", "oompah", "offbeat"):
        rhythm = np.ones(pick({4: 1, 8: 1}, rng), bool)
    legato = 1.0 if rng.random() < 0.65 else rng.uniform(0.3, 0.9)
    rolled = rng.uniform(0.004, 0.025) if style == "strummed" else rng.choice([0, 0, 0, 0.02])
    figure, scale = _figure(rng), scale_of(spans)
    for span in spans:
        if not (chord := span.chord):
            continue
        pitches, free = voicing(chord), scale_over(chord, scale)
        strokes = [(0, span.start, span.end - span.start)]
        strokes = strokes if style == "held" else list(_strokes(span, rhythm))
        for count, (tick, start, seconds) in enumerate(strokes):
            chosen, seconds = pitches, seconds * (1 if style == "held" else legato)
            if style == "broken":
                chosen = _broken(pitches, figure, count, len(strokes))
                seconds = seconds if legato < 1 else min(span.end - start, 2.5)
            elif style == "oompah" and len(strokes) > 1:
                chosen = pitches[1:] if count % 2 else pitches[:1]
            elif style == "offbeat" and len(strokes) > 1:
                chosen, seconds = pitches * (count % 2), min(seconds, 0.2)
            elif style == "strummed" and tick % 2:
                chosen = pitches[:-5:-1]
            if chosen and count and rng.random() < ornaments:
                top = max(chosen)
                steps = [top + step for step in (1, 2, -1, -2) if (top + step) % 12 in free]
                chosen = [p for p in chosen if p != top] + [rng.choice(steps or [top])]
            for order, pitch in enumerate(chosen):
                delay = min(order * rolled, seconds / 2)
                yield Note(start + delay, seconds - delay, pitch, 0.75 if tick % 2 else 1)


def _figure(rng: Random) -> list[int]:
    """Places in a voicing, from its bass."""
    figures = ([0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 2, 1], [0, 2, 1, 2, 3, 2, 1, 2], [0, 3, 1, 4, 2, 5])
    return [*figures, [0, *rng.permutation(5) + 1]][rng.integers(5)]


def _broken(pitches: list[int], figure: list[int], count: int, strokes: int) -> list[int]:
    """With too few strokes for all the notes, each takes several."""
    if strokes < len(pitches):
        return pitches[count::strokes]
    missing = [pitch for place, pitch in enumerate(pitches) if place not in figure[:strokes]]
    return [pitches[figure[count % len(figure)] % len(pitches)], *missing * (count == 1)]


def bass_line(spans: list[Span], rng: Random) -> Iterator[Note]:
    """The chord's bass comes first. Then it is kept, alternates with the fifth, or walks."""
    floor, scale = int(rng.integers(26, 39)), scale_of(spans)
    wander = pick({0.0: 4, 0.25: 3, 0.7: 2}, rng)
    alternate, legato = rng.random() < 0.15, rng.choice([1, 1, 0.85, 0.5])
    rhythm = _rhythm(rng.uniform(0, 1), pick({1: 2, 2: 4, 4: 1}, rng), rng)
    for span, following in zip(spans, [*spans[1:], spans[-1]], strict=True):
        if not (chord := span.chord):
            continue
        home, strokes = voicings.bass_of(chord, floor), list(_strokes(span, rhythm))
        tones, free = pitch_classes(chord), scale_over(chord, scale)
        for count, (_, start, seconds) in enumerate(strokes):
            pitch, moves = home, count and rng.random() < wander * (0.4 if chord.bass else 1)
            if moves and count == len(strokes) - 1 and following.chord:
                goal = voicings.bass_of(following.chord, floor)
                pitch = rng.choice([goal - 1, *(p for p in (goal - 2, goal + 2) if p % 12 in free)])
            elif moves:
                choices = tones if rng.random() < 0.75 else list(free)
                pitch = voicings.above(home - int(rng.choice([5, -1])), rng.choice(choices))
            elif alternate and count % 2 and not chord.bass and 7 in chord.tones:
                pitch = voicings.above(floor, chord.root + 7)
            yield Note(start, seconds * legato, int(pitch))


def walking_bass(spans: list[Span], rng: Random) -> Iterator[Note]:
    """A note on each beat: the root, tones of the chord or scale, and a step to the next root."""
    floor, scale = int(rng.integers(28, 37)), scale_of(spans)
    for span, following in zip(spans, [*spans[1:], spans[0]], strict=True):
        if not (span.chord and following.chord):
            continue
        home, goal = (voicings.bass_of(chord, floor) for chord in (span.chord, following.chord))
        tones = [*pitch_classes(span.chord)[1:] * 3, *scale_over(span.chord, scale)]
        pitches = [home, *(voicings.above(home - 2, rng.choice(tones)) for _ in span.beats[2:])]
        if len(pitches) > 1 and rng.random() < 0.7:
            pitches[-1] = goal + pick({-1: 3, 1: 2, 2: 1, 7: 1}, rng)
        for start, seconds, pitch in zip(span.beats, np.diff(span.beats), pitches, strict=False):
            yield Note(start, seconds, int(pitch))


def melody(spans: list[Span], centre: int, rng: Random) -> Iterator[Note]:
    """Phrases that move mostly by step. Even long notes may lie outside the chord."""
    scale, loyalty = scale_of(spans), rng.uniform(1.5, 7)
    per_beat, density = pick({1: 1, 2: 4, 4: 1}, rng), rng.uniform(0.3, 0.9)
    rest, blue = rng.uniform(0.03, 0.2), rng.choice([0.005, 0.005, 0.12])
    ticks = [(time, span.chord) for span in spans for time in span.ticks(per_beat)[:-1].tolist()]
    pitches, pitch, index = np.arange(centre - 8, centre + 10), centre, 0
    while index < len(ticks) - 1:
        length = int(rng.geometric(density)) * (4 if rng.random() < 0.08 else 1)
        (start, chord), index = ticks[index], min(index + length, len(ticks) - 1)
        seconds = ticks[index][0] - start
        tones, free = (pitch_classes(chord), scale_over(chord, scale)) if chord else ([], scale)
        liking = [loyalty ** min(2 * seconds, 1.3) if p % 12 in tones else 0 for p in pitches]
        liking += np.array([1 if p % 12 in free else blue for p in pitches])
        chances = liking * np.exp(-np.abs(pitches - pitch) / 2.2 - np.abs(pitches - centre) / 9)
        pitch = int(pitches[np.searchsorted(chances.cumsum(), rng.random() * chances.sum())])
        yield Note(start, seconds, pitch)
        if rng.random() < rest:
            index += int(rng.integers(1, 6)) * per_beat


def second_voice(tune: list[Note], spans: list[Span], side: int) -> Iterator[Note]:
    """A third or a fourth above (1) or below (-1) the tune."""
    scale = scale_of(spans)
    for note in tune:
        steps = (note.pitch + side * step for step in (3, 4, 5))
        yield note._replace(pitch=next((p for p in steps if p % 12 in scale), note.pitch))


def riff(spans: list[Span], centre: int, rng: Random) -> Iterator[Note]:
    """A figure from the key's scale, or one held note, that takes no notice of the chords."""
    scale = scale_of(spans)
    figure = rng.choice([p for p in range(centre - 5, centre + 7) if p % 12 in scale], 8)
    figure = figure[: pick({1: 2, 3: 1, 4: 1, 8: 1}, rng)]
    times = np.concatenate([span.ticks(2)[:-1] for span in spans])[:: 8 if len(figure) == 1 else 1]
    for index, seconds in enumerate(np.diff(times)):
        yield Note(times[index], seconds, int(figure[index % len(figure)]))
