"""Clips that are produced like today's records: loops on a grid, synthesisers and a loud singer."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable

from scripts.training.audio import loops, players, progressions, rhythms, voices, voicings
from scripts.training.audio.grid import Grid, draw_beat, draw_grid, lay_out
from scripts.training.audio.scenes import Clip, Scene
from scripts.training.audio.score import Note, Span, pick, scale_of
from scripts.training.audio.sounds import Sound
from scripts.training.audio.synthesisers import Synthesiser, drum_tone, pumping
from torchchord.chords.labels import Chord

#: By instrument: its chance, and the chances of the parts that it plays.
_INSTRUMENTS: dict[str, tuple[float, dict[str, float]]] = {
    "synthesiser pad": (4, {"held": 5, "struck": 3}),
    "synthesiser pluck": (3, {"struck": 3, "broken": 4, "comped": 1.5}),
    "piano": (2.5, {"struck": 4, "broken": 3, "held": 2}),
    "keys": (1.5, {"struck": 3, "broken": 2, "held": 2, "comped": 1}),
    "guitar": (3, {"strummed": 5, "broken": 3, "comped": 1, "held": 0.5}),
    "rock": (2, {"strummed": 4, "struck": 2, "held": 1}),
    "pad": (2, {"held": 6, "struck": 1}),
}
#: Which of a chord's tones a player takes. A *pedal* keeps two tones of the key over every chord.
_TEXTURES = {"whole": 6.5, "two tones": 1.2, "pedal": 1.5, "coloured": 0.8}


class PopScene(Scene):
    def pop(self) -> Clip:
        rng, studio = self.rng, self.studio
        grid, spans = self._song()
        count = pick({0: 0.6, 1: 4, 2: 4, 3: 2}, rng)
        has_bass = not count or rng.random() < 0.85
        quiet = rng.choice([0, 0, -6])
        for player in range(count):
            level = quiet + (rng.uniform(-12, 0) if player else rng.uniform(-7, 1))
            self._chords(spans, grid, level, has_bass, may_rest=player > 0)
        for _ in range(pick({0: 4, 1: 4, 2: 1.5}, rng) + (not count)):
            part = pick({players.melody: 1, players.riff: 1}, rng)
            tune = self._from_a_bar(part(spans, rng.integers(55, 84), rng), grid)
            sound = self._sound(
                pick(
                    {
                        "synthesiser lead": 2,
                        "synthesiser pluck": 2,
                        "lead": 1,
                        "keys": 1,
                        "guitar": 1,
                    },
                    rng,
                )
            )
            studio.play(self._echoed(tune, grid), sound, rng.uniform(-12, 2))
        hits = self._from_a_bar(rhythms.drum_machine(grid, rng), grid) * (rng.random() < 0.85)
        if rng.random() < 0.3:
            studio.mix *= pumping(
                [hit.start for hit in hits if hit.pitch == rhythms.KICK], len(studio.mix), rng
            )
        if rng.random() < 0.15:
            studio.sweep()
        self._vocals(spans, grid)
        if rng.random() < 0.85:  # The bass and the drums are left dry.
            studio.reverberate()
        if has_bass:
            self._bass(spans, grid, may_rest=count > 0)
        self._beat(hits)
        return Clip(studio.record("mastered", 0.15), spans, studio.roll, "loose", grid)

    def solo(self) -> Clip:
        """One instrument, often a note at a time, as in an intro or a demo."""
        rng, (grid, spans) = self.rng, self._song()
        part = pick({"broken": 3, "struck": 1, "": 1}, rng)
        self._chords(spans, grid, 0, over_a_bass=False, may_rest=False, part=part)
        if rng.random() < 0.65:
            self._vocals(spans, grid)
        return Clip(self.studio.record("mastered", 0.7), spans, self.studio.roll, "loose", grid)

    def _song(self) -> tuple[Grid, list[Span]]:
        rng = self.rng
        metre, start = pick({4: 92, 3: 4, 2: 4}, rng), -rng.choice([0, 2 * rng.random()])
        grid = draw_grid(metre, draw_beat(metre, rng), start, self.seconds, rng)
        spans = lay_out(self._loop_labels(), grid, rng, quick=True)
        return grid, rhythms.pushed(spans, grid, pick({0.0: 5, 0.3: 3, 0.7: 1}, rng), rng)

    def _loop_labels(self) -> list[str]:
        rng, charts = self.rng, self.sources.charts
        if rng.random() < 0.2:
            spans = progressions.from_song(charts[rng.integers(len(charts))], 60, rng)
            if labels := [span.label for span in spans if span.chord]:
                return labels
        tonic, mode, labels = int(rng.integers(12)), loops.draw_mode(rng), list[str]()
        for _ in range(3):
            count = pick({2: 1.2, 3: 1.2, 4: 6, 5: 0.7, 6: 1, 8: 2}, rng)
            labels += loops.loop(tonic, mode, count, rng) * pick({1: 1, 2: 3, 4: 3}, rng)
        return labels

    def _sound(self, instrument: str) -> Sound:
        kind, _, role = instrument.partition(" ")
        return Synthesiser(role, self.rng) if role else self.library.sound(kind, self.rng)

    def _from_a_bar(self, notes: Iterable[Note], grid: Grid, may_rest: bool = True) -> list[Note]:
        """A player may come in or drop out at a bar line."""
        notes = [note for note in notes if note.start + note.seconds > 0.05]
        notes = [
            n._replace(start=0, seconds=n.start + n.seconds) if n.start < 0 else n for n in notes
        ]
        if not may_rest or self.rng.random() < 0.7:
            return notes
        cut, late = grid.times[self.rng.choice(grid.bars)] - 0.05, self.rng.random() < 0.65
        return [note for note in notes if (note.start > cut) == late]

    def _echoed(self, notes: list[Note], grid: Grid) -> list[Note]:
        if self.rng.random() < 0.75:
            return notes
        delay, gain = grid.beat * self.rng.choice([0.5, 0.75, 1]), self.rng.uniform(0.15, 0.5)
        return notes + [n._replace(start=n.start + delay, gain=gain * n.gain) for n in notes]

    def _chords(
        self,
        spans: list[Span],
        grid: Grid,
        level: float,
        over_a_bass: bool,
        may_rest: bool,
        part: str = "",
    ) -> None:
        rng, scale = self.rng, scale_of(spans)
        instrument = pick({name: chance for name, (chance, _) in _INSTRUMENTS.items()}, rng)
        texture, hands = (
            pick(_TEXTURES, rng),
            pick({"bass": 3, "octave": 1, "fifth": 1, "open": 2, "close": 1.5}, rng),
        )
        low = rng.integers(46, 60) if hands == "close" else rng.integers(33, 50)
        high, position = rng.integers(50, 70), pick({0: 5, 3: 2, 5: 2, 8: 1}, rng)
        one_hand = over_a_bass and rng.random() < 0.55
        pedal = voicings.pedal_tones(scale, rng)

        @functools.cache
        def voicing(chord: Chord) -> list[int]:
            if instrument == "rock" and 7 in chord.tones and texture != "coloured":
                return [voicings.above(38, chord.root) + step for step in (0, 7, 12)]
            chord = voicings.in_texture(chord, texture, scale, pedal, rng)
            if instrument in ("guitar", "rock") and texture == "whole":
                return voicings.guitar(chord, position, rng)
            if one_hand:
                return (voicings.spread if hands == "open" else voicings.close)(chord, high)
            return voicings.keyboard(chord, hands, low, high)

        notes = rhythms.play(
            part or pick(_INSTRUMENTS[instrument][1], rng), spans, grid, voicing, rng
        )
        is_driven = rng.random() < (0.6 if instrument == "rock" else 0.07)
        sound = self._sound("guitar" if instrument == "rock" and is_driven else instrument)
        notes = self._echoed(self._from_a_bar(notes, grid, may_rest), grid)
        self.studio.play(notes, sound, level, is_driven * rng.uniform(0.7, 5))

    def _bass(self, spans: list[Span], grid: Grid, may_rest: bool) -> None:
        rng, floor = self.rng, int(self.rng.integers(24, 37))
        if rng.random() < 0.3:
            notes = list(players.bass_line(spans, rng))
        else:
            part, octaves = pick({"bass": 4, "held": 1}, rng), rng.choice([0, 0, 0.3])
            notes = list(
                rhythms.play(part, spans, grid, lambda c: [voicings.bass_of(c, floor)], rng)
            )
            notes = [n._replace(pitch=n.pitch + 12 * (rng.random() < octaves)) for n in notes]
        if may_rest and rng.random() < 0.05:  # a pedal point
            notes = [n._replace(pitch=notes[0].pitch) for n in notes]
        sound = self._sound(pick({"synthesiser bass": 3, "bass": 2}, rng))
        drive = rng.uniform(0.5, 3) * (rng.random() < 0.15)
        notes = self._from_a_bar(notes, grid, may_rest and rng.random() < 0.6)
        self.studio.play(notes, sound, rng.uniform(-6, 8), drive)

    def _beat(self, hits: list[Note]) -> None:
        rng, kit = self.rng, self.library.drums(self.rng)
        level = rng.uniform(-8, 6)
        if rng.random() < 0.6:
            drum = drum_tone(rng.uniform(40, 68), rng)
            kicks = [(hit.start, drum) for hit in hits if hit.pitch == rhythms.KICK]
            self.studio.add(kicks, level + rng.uniform(-2, 4))
            hits, level = [hit for hit in hits if hit.pitch != rhythms.KICK], level - 3
        if rng.random() < 0.3:  # a tuned snare or tom
            drum = drum_tone(rng.uniform(80, 260), rng)
            backbeat = [(hit.start, drum) for hit in hits if 37 <= hit.pitch <= 40]
            self.studio.add(backbeat, level + rng.uniform(-6, 2))
        self.studio.add([(hit.start, kit(hit.pitch, 1) * hit.gain) for hit in hits], level)

    def _vocals(self, spans: list[Span], grid: Grid) -> None:
        rng, level = self.rng, self.rng.uniform(-3, 10)
        kind = pick({"voice": 8, "rap": 0.7, "synthesiser": 1, "none": 0.8}, rng)
        tune = self._from_a_bar(players.melody(spans, rng.integers(53, 72), rng), grid)
        lines = [tune]
        if rng.random() < 0.3:
            lines.append(list(players.second_voice(tune, spans, rng.choice([-1, 1]))))
        for line in lines:
            if kind == "voice":
                self._voice(line, level)
            elif kind == "synthesiser":
                self.studio.play(line, self._sound("synthesiser lead"), level - 3)
            elif kind == "rap":
                self.studio.add(voices.speak(self.seconds, rng), level)
            level -= rng.uniform(2, 10)

    def jazz(self) -> Clip:
        """A pianist or guitarist who leaves the roots to a walking bass."""
        rng = self.rng
        grid = draw_grid(4, 60 / rng.uniform(80, 200), 0, self.seconds, rng)
        grid = dataclasses.replace(grid, swing=rng.choice([0.5, 0.62, 0.67]))
        spans = lay_out(progressions.cadences(rng), grid, rng)
        low, tensions = rng.integers(48, 60), rng.uniform(0.2, 1)
        voicing = functools.cache(lambda chord: voicings.rootless(chord, low, tensions, rng))
        played = rhythms.pushed(spans, grid, rng.choice([0, 0.4]), rng)
        part = pick({"comped": 3, "struck": 2, "held": 1.5}, rng)
        notes = rhythms.play(part, played, grid, lambda c: voicing(c)[:1] + voicing(c), rng)
        sound = self._sound(pick({"piano": 5, "keys": 2, "guitar": 2}, rng))
        self.studio.play(notes, sound, 0)
        bass = (
            players.walking_bass(spans, rng)
            if rng.random() < 0.7
            else players.bass_line(spans, rng)
        )
        self.studio.play(bass, self._sound("bass"), rng.uniform(-5, 6))
        if rng.random() < 0.75:
            self._drum(grid.times, rng.uniform(-16, 0))
        if rng.random() < 0.5:
            self._sing(spans, rng.uniform(-6, 5))
        return self._clip(spans, {"clean": 4, "modern": 5}, "loose")._replace(grid=grid)
