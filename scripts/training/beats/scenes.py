"""The kinds of clip that the beat network learns from. Each is drawn whole from one seed."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.training.audio import midi, players, progressions, rhythms, voices, voicings
from scripts.training.audio.grid import Grid, draw_beat, draw_grid, lay_out
from scripts.training.audio.pop import PopScene
from scripts.training.audio.scenes import Sources
from scripts.training.audio.score import RATE, Note, Random, Span, hertz, pick, scale_of
from scripts.training.audio.studio import Studio, noise
from torchchord.chords.labels import Chord, parse_chord

_MEDIA = {"clean": 3, "modern": 5, "mastered": 3, "telephone": 0.2, "shellac": 0.2}
_PARTS = {
    "guitar": {"strummed": 7, "struck": 1.5, "broken": 2, "held": 0.3},
    "rock": {"strummed": 3, "struck": 3, "held": 1},
    "piano": {"struck": 4, "broken": 3, "held": 1},
    "keys": {"struck": 3, "broken": 2, "held": 2},
    "pad": {"held": 6, "struck": 1},
}


class Clip(NamedTuple):
    samples: np.ndarray
    #: None for sound that has no beat.
    grid: Grid | None = None
    #: Whether its bar lines can be trusted.
    barred: bool = True


def _tempo_of(drummer: Path) -> tuple[int, str]:
    _, bpm, signature, _ = drummer.name.split("_")
    return int(bpm), signature


class Scene:
    """A studio with the musicians in it. Its public methods are the kinds of clip."""

    def __init__(self, sources: Sources, frames: int, rng: Random) -> None:
        self.sources, self.rng, self.library = sources, rng, sources.library
        self.studio = Studio(frames, rng, pick({0.0: 2, 0.5: 2, 1.0: 3}, rng))
        self.seconds = self.studio.seconds

    def band(self, metre: int = 0, beat: float = 0.0) -> Clip:
        rng, (grid, drummer) = self.rng, self._grid_and_drummer(metre, beat)
        spans = lay_out(self._labels(), grid, rng)
        played = rhythms.pushed(spans, grid, pick({0.0: 3, 0.25: 1, 0.6: 1}, rng), rng)
        for player in range(pick({1: 4, 2: 4, 3: 2}, rng)):
            family = pick({"piano": 3, "keys": 2, "guitar": 4, "pad": 3, "rock": 1.5}, rng)
            level = rng.uniform(-12, -1) if player else rng.uniform(-7, 0)
            self._accompany(played, grid, family, level, rests=player > 0)
        self._rhythm_section(played, grid, drummer)
        if rng.random() < 0.75:
            self._tune(spans, grid, rng.uniform(-6, 7))
        return self._clip(grid, spans)

    def pop(self) -> Clip:
        """One of the chord network's kinds of clip that keep to a grid."""
        scene = PopScene(self.sources, len(self.studio.roll), self.rng)
        clip = pick({scene.pop: 10, scene.jazz: 2.5, scene.solo: 1.5}, self.rng)()
        assert clip.grid is not None
        times, start, end = clip.grid.times, clip.spans[0].start, clip.spans[-1].end
        first, last = np.searchsorted(times, [start - 0.01, end - 0.01])
        played = {"times": times[first : last + 1], "bars": clip.grid.bars - first}
        return Clip(clip.samples, dataclasses.replace(clip.grid, **played))

    def ballad(self) -> Clip:
        """A slow band, which would as well fit twice the tempo but for its backbeat."""
        return self.band(4, 60 / self.rng.uniform(57, 98))

    def comper(self) -> Clip:
        """One player, whose bass keeps the beat or is left out, while the chords fall between."""
        rng, grid = self.rng, self._grid()
        spans = lay_out(self._labels(), grid, rng)
        played = rhythms.pushed(spans, grid, pick({0.0: 1, 0.4: 2, 0.9: 2}, rng), rng)
        family, position = pick({"guitar": 5, "piano": 1}, rng), pick({0: 2, 3: 2, 5: 2, 8: 1}, rng)
        voicing = functools.cache(lambda chord: voicings.guitar(chord, position, rng))
        notes = list(rhythms.play("comped", played, grid, voicing, rng))
        if rng.random() < 0.7:
            force = rng.uniform(0.6, 2)
            thumb = rhythms.play("thumb", spans, grid, voicing, rng)
            notes += [note._replace(gain=force * note.gain) for note in thumb]
        self.studio.play(self._heard(notes, grid, False), self.library.sound(family, rng), 0)
        return self._clip(grid, spans)

    def alone(self) -> Clip:
        """A guitarist or a pianist, who may sing."""
        rng, grid = self.rng, self._grid()
        spans = lay_out(self._labels(), grid, rng)
        played = rhythms.pushed(spans, grid, pick({0.0: 3, 0.25: 1, 0.6: 0.7}, rng), rng)
        self._accompany(
            played, grid, pick({"guitar": 7, "piano": 3, "keys": 0.5, "rock": 0.5}, rng), 0
        )
        if rng.random() < 0.15:
            self._bass(played, grid)
        if rng.random() < 0.3:
            self._tune(spans, grid, rng.uniform(-5, 6))
        return self._clip(grid, spans)

    def held_chords(self) -> Clip:
        """Only the changes show the bars."""
        rng = self.rng
        grid = self._grid(4, 60 / np.clip(108 * rng.lognormal(0, 0.22), 66, 160))
        spans = lay_out(self._labels(), grid, rng, a_bar_each=True)
        for _ in range(pick({1: 2, 2: 1}, rng)):
            family = pick({"pad": 6, "piano": 2, "keys": 1, "guitar": 1}, rng)
            self._accompany(spans, grid, family, 0, part="held")
        return self._clip(grid, spans)

    def pianist(self) -> Clip:
        """A POP909 arrangement near its real tempo, alone or with a rhythm section."""
        rng, rows = self.rng, [r for r in self.sources.arrangements if r["metre"] in ("4/4", "3/4")]
        row = rows[rng.integers(len(rows))]
        song = midi.arrangement(self.sources.pop909, row)
        places = np.loadtxt(self.sources.pop909 / f"{row['song']}.beats", usecols=1)
        stretch = float(row["midi_bpm"]) / float(row["original_bpm"] or row["midi_bpm"])
        beat = np.median(np.diff(song.beats))
        stretch = np.clip(beat * stretch * rng.lognormal(-0.05, 0.08), 0.3, 1.08) / beat
        first = rng.uniform(0, max(0, song.chords.duration - 5 - self.seconds / stretch))
        times, bars = (song.beats - first) * stretch, np.flatnonzero(places == 1)
        bars = bars[(times[bars] > -5) & (times[bars] < self.seconds + 5)]
        grid = Grid(times[bars[0] : bars[-1] + 1], bars - bars[0], int(row["metre"][0]))
        notes = [
            Note((start - first) * stretch, seconds * stretch * rng.uniform(1, 1.5), pitch, gain)
            for start, seconds, pitch, gain in song.notes
            if start > first
        ]
        family = pick({"piano": 7, "keys": 1.5, "guitar": 2, "pad": 0.4}, rng)
        self.studio.play(notes, self.library.sound(family, rng), 0)
        barred = float(row["bar_agreement"] or 0) >= 0.95
        if barred and rng.random() < 0.35:
            part = progressions.part_of(song.chords, first, stretch, self.seconds)
            self._rhythm_section(progressions.spans_of(part, grid.beat), grid, None)
        return Clip(self._recorded(), grid, barred)

    def drummer(self) -> Clip:
        grid, drummer = self._grid_and_drummer()
        self._drums(grid, drummer, 0)
        return Clip(self._recorded(), grid)

    def free_time(self) -> Clip:
        """Chords whose lengths keep to no beat, though some may happen to."""
        rng, mean = self.rng, self.rng.uniform(0.8, 3)
        edges = np.r_[0, np.cumsum(mean * rng.uniform(0.35, 1.65, 120))] + rng.choice([0, 0.5])
        labels, voicing = itertools.cycle(self._labels()), functools.cache(self._voicing)
        notes = [
            Note(start, end - start, pitch)
            for (start, end), label in zip(itertools.pairwise(edges), labels, strict=False)
            for pitch in voicing(label)
        ]
        family = pick({"pad": 2, "piano": 3, "keys": 2, "guitar": 3, "": 2}, rng)
        self.studio.play(notes, self.library.sound(family, rng) if family else _plain_tone, 0)
        return Clip(self._recorded())

    def no_beat(self) -> Clip:
        self._something_else(self.seconds, 0)
        return Clip(self._recorded())

    def _grid(self, metre: int = 0, beat: float = 0.0) -> Grid:
        """It may be under way, start at once or start late, and it may end early."""
        rng = self.rng
        metre = metre or pick({4: 74, 3: 15, 2: 11}, rng)
        start = pick(
            {rng.uniform(-4, 0): 3, 0.0: 2, rng.uniform(0, 1.5): 3, rng.uniform(2, 12): 1}, rng
        )
        end = self.seconds * (1 if rng.random() < 0.7 else rng.uniform(0.45, 0.85))
        end = max(end, start + 6)
        return draw_grid(metre, beat or draw_beat(metre, rng), start, end, rng)

    def _grid_and_drummer(self, metre: int = 0, beat: float = 0.0) -> tuple[Grid, Path | None]:
        """A person's groove keeps near its own tempo, which teaches how such music is counted."""
        rng, grid = self.rng, self._grid(metre, beat)
        near = [
            path
            for path in self.sources.drummers
            if _tempo_of(path)[1] == f"{grid.metre}-4"
            if abs(np.log(_tempo_of(path)[0] * grid.beat / 60)) < 0.13
        ]
        if len(near) < 3 or rng.random() < 0.5:
            return grid, None
        drummer = near[rng.integers(len(near))]
        swings = drummer.name.startswith(("jazz", "blues")) or "shuffle" in drummer.name
        return dataclasses.replace(grid, swing=0.65 if swings else 0.5), drummer

    def _labels(self) -> list[str]:
        rng, charts = self.rng, self.sources.charts
        if rng.random() < 0.5:
            spans = progressions.from_song(charts[rng.integers(len(charts))], 60, rng)
        else:
            spans = progressions.in_a_key(60, rng, rng.choice([0, 0.2, 0.9]), 0.1, {4: 1})
        return [span.label for span in spans if span.chord] or ["C:maj", "G:maj"]

    def _heard(self, notes: Iterable[Note], grid: Grid, rests: bool) -> list[Note]:
        """A player may come in or drop out at a bar line."""
        notes = [note for note in notes if note.start > -0.03]
        if not rests or self.rng.random() < 0.65:
            return notes
        cut, late = grid.times[self.rng.choice(grid.bars)] - 0.05, self.rng.random() < 0.65
        return [note for note in notes if (note.start > cut) == late]

    def _accompany(
        self,
        spans: list[Span],
        grid: Grid,
        family: str,
        level: float,
        rests: bool = False,
        part: str = "",
    ) -> None:
        rng, scale = self.rng, scale_of(spans)
        hands = pick({"bass": 3, "octave": 2, "open": 2, "full": 1.5, "close": 2}, rng)
        low = rng.integers(48, 62) if hands == "close" else rng.integers(33, 48)
        position, high, free = (
            pick({0: 5, 3: 2, 5: 2, 8: 1}, rng),
            rng.integers(52, 66),
            rng.random(),
        )

        @functools.cache
        def voicing(chord: Chord) -> list[int]:
            chord = voicings.coloured(chord, scale, rng) if free < 0.3 else chord
            if family == "rock":
                return [voicings.above(40, chord.root) + step for step in (0, 7, 12)]
            if family == "guitar":
                return voicings.guitar(chord, position, rng)
            return voicings.keyboard(chord, hands, low, high)

        notes = rhythms.play(part or pick(_PARTS[family], rng), spans, grid, voicing, rng)
        drive = rng.uniform(0.7, 4) * (family == "rock" and rng.random() < 0.5)
        sound = self.library.sound("guitar" if drive else family, rng)
        self.studio.play(self._heard(notes, grid, rests), sound, level, drive)

    def _bass(self, spans: list[Span], grid: Grid) -> None:
        rng, floor = self.rng, int(self.rng.integers(26, 39))
        wander = pick({0.0: 4, 0.3: 3, 0.8: 1.5}, rng)
        notes = rhythms.play("bass", spans, grid, lambda c: [voicings.bass_of(c, floor)], rng)
        starts = np.array([span.start for span in spans])
        moved = [
            note._replace(pitch=note.pitch + int(rng.choice([7, 7, -5, 12, 2, 5])))
            if np.abs(starts - note.start).min() > 0.08 and rng.random() < wander
            else note
            for note in notes
        ]
        sound = self.library.sound("bass", rng)
        self.studio.play(self._heard(moved, grid, True), sound, rng.uniform(-6, 6))

    def _rhythm_section(self, spans: list[Span], grid: Grid, drummer: Path | None) -> None:
        if spans and self.rng.random() < 0.9:
            self._bass(spans, grid)
        if self.rng.random() < 0.88:
            self._drums(grid, drummer, self.rng.uniform(-13, 5))

    def _drums(self, grid: Grid, drummer: Path | None, level: float) -> None:
        rng, kit = self.rng, self.library.drums(self.rng)
        hits = list(rhythms.drum_machine(grid, rng))
        if drummer is not None:
            groove = midi.read_notes(drummer, in_beats=True)
            bars, hits = max(1, round(groove[-1].start / grid.metre) - 1), []
            straight, chosen = dataclasses.replace(grid, swing=0.5), rng.integers(bars)
            for index, (first, stop) in enumerate(grid.each_bar()):
                start = grid.metre * ((chosen + index) % bars)
                own = (h for h in groove if -0.1 <= h.start - start < stop - first - 0.1)
                hits += [h._replace(start=straight.time(first + h.start - start)) for h in own]
        events = [(h.start, kit(h.pitch, 1) * h.gain) for h in self._heard(hits, grid, level != 0)]
        self.studio.add(events, level)

    def _tune(self, spans: list[Span], grid: Grid, level: float) -> None:
        rng = self.rng
        # The melody cuts each beat evenly, so it is given the ticks that fit the grid.
        parts = (0, 1 / 3, 2 / 3) if grid.metre == 2 else (0, 0.5)
        ticks = np.array([grid.time(b + p) for b in range(grid.bars[-1]) for p in parts])
        tune = list(players.melody(spans, rng.integers(52, 76), rng))
        if grid.metre == 2 or grid.swing != 0.5:
            snapped = {ticks[np.abs(ticks - n.start).argmin()]: n for n in tune}
            tune = [note._replace(start=start) for start, note in snapped.items()]
        tune = [note for note in self._heard(tune, grid, True) if note.start < self.seconds]
        if rng.random() < 0.5:
            self.studio.play(
                tune, self.library.sound(pick({"lead": 3, "piano": 1}, rng), rng), level - 2
            )
        else:
            loose = [note._replace(start=note.start + rng.normal(0, 0.025)) for note in tune]
            is_real, singer = rng.random() < 0.6, self.sources.singer
            sung = singer.sing(loose, rng) if is_real else voices.sing(loose, None, rng)
            self.studio.add(sung, level)

    def _something_else(self, seconds: float, level: float) -> None:
        """Sound with no beat, from the clip's start."""
        rng, studio = self.rng, self.studio
        kind = pick(
            {"speech": 2, "noise": 1, "one chord": 4, "free chords": 3, "free tune": 1}, rng
        )
        if kind == "speech":
            studio.add(voices.speak(seconds - 0.2, rng), level)
        elif kind == "noise":
            studio.add_bed(noise(round(seconds * RATE), rng), level)
        else:
            mean = {"one chord": 99, "free chords": rng.uniform(1.2, 5), "free tune": 0.6}[kind]
            edges = np.r_[0, np.cumsum(mean * rng.uniform(0.3, 1.7, 200))]
            edges = np.r_[edges[edges < seconds - 0.3], seconds]
            notes = [
                Note(start, end - start, pitch)
                for (start, end), label in zip(
                    itertools.pairwise(edges), itertools.cycle(self._labels())
                )
                for pitch in self._voicing(label)[-1 if kind == "free tune" else 0 :]
            ]
            if rng.random() < 0.3:
                studio.play(notes, _plain_tone, level)
            else:
                family = pick({"pad": 5, "piano": 2, "keys": 1, "guitar": 1}, rng)
                studio.play(notes, self.library.sound(family, rng), level)

    def _voicing(self, label: str) -> list[int]:
        chord = parse_chord(label)
        assert chord
        hands = pick({"bass": 1, "close": 1}, self.rng)
        return voicings.keyboard(chord, hands, self.rng.integers(40, 56), self.rng.integers(52, 66))

    def _clip(self, grid: Grid, spans: list[Span]) -> Clip:
        """Something else may come before the music, and a last chord ring on after it."""
        rng, start, end = self.rng, grid.times[0], grid.times[-1]
        if start > 2 and rng.random() < 0.5:
            self._something_else(start, rng.uniform(-30, 0))
        if end < self.seconds and rng.random() < 0.4:
            ring = [Note(end, rng.uniform(2, 8), pitch) for pitch in self._voicing(spans[0].label)]
            family = pick({"piano": 1, "guitar": 1, "pad": 0.5}, rng)
            self.studio.play(ring, self.library.sound(family, rng), rng.uniform(-9, 0))
        return Clip(self._recorded(), grid)

    def _recorded(self) -> np.ndarray:
        medium = pick(_MEDIA, self.rng)
        return self.studio.record(medium, 0.4 if medium == "clean" else 0.8)


def _plain_tone(pitch: int, seconds: float) -> np.ndarray:
    """Steady partials beat against each other at a steady rate, which is no pulse."""
    phase = np.arange(int((seconds + 0.4) * RATE)) * (2 * np.pi * hertz(pitch) / RATE)
    return (np.sin(phase) + 0.4 * (pitch % 2) * np.sin(2 * phase)).astype(np.float32)
