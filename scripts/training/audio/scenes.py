"""The kinds of clip that the network learns from. Each is drawn whole from one seed."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scripts.training.audio import midi, players, progressions, voices, voicings
from scripts.training.audio.grid import Grid
from scripts.training.audio.score import RATE, Note, Random, Span, pick, scale_of
from scripts.training.audio.singer import Singer
from scripts.training.audio.sounds import Library, oscillator
from scripts.training.audio.studio import Studio, hum, noise
from torchchord import Transcription
from torchchord.chords.keys import moved_label
from torchchord.chords.labels import ROOTS, Chord, parse_chord

_BARS = {4: 6, 2: 3, 8: 2, 3: 1, 1: 0.5}
_STYLES = {"held": 2, "struck": 3, "broken": 2.5, "oompah": 0.6}
_GUITAR_STYLES = {"strummed": 6, "struck": 1.5, "broken": 2.5, "held": 0.7, "oompah": 1.5}
_HANDS = {"bass": 3, "octave": 2, "fifth": 1, "open": 2, "full": 1.5, "close": 2, "spread": 1}
_VOICES = {"singer": 4, "vowels": 4, "recorded": 1, "instrument": 2}
_RECORDS = {"clean": 2, "modern": 7, "telephone": 0.4, "shellac": 0.3}


@dataclass(frozen=True)
class Sources:
    library: Library
    charts: list[Transcription]
    pop909: Path
    arrangements: list[dict[str, str]]
    drummers: list[Path]
    singer: Singer


class Clip(NamedTuple):
    samples: np.ndarray
    spans: list[Span]
    roll: np.ndarray
    #: How closely the players follow the labels. With ``exact`` they play every chord as written.
    #: With ``loose`` they add or omit a tone, but the quality is right. With ``sheet`` only the
    #: triad is right. With ``fifths`` they play no thirds.
    fidelity: str = "exact"
    #: The beats and bars, if the players keep to any.
    grid: Grid | None = None


class Scene:
    """A studio with the musicians in it. Its public methods are the kinds of clip."""

    def __init__(self, sources: Sources, frames: int, rng: Random) -> None:
        self.sources, self.rng, self.library = sources, rng, sources.library
        self.studio = Studio(frames, rng, pick({0.0: 1, 0.5: 2, 1.0: 4}, rng))
        self.seconds = self.studio.seconds

    def band(self) -> Clip:
        rng, spans = self.rng, self._progression()
        families = {"piano": 3, "keys": 2, "guitar": 4, "pad": 3, "rock": 1.3}
        free = rng.random() < 0.25
        for player in range(pick({1: 3, 2: 4, 3: 3, 4: 1}, rng)):
            level = rng.uniform(-14, -1) if player else rng.uniform(-8, 0)
            family = pick(families, rng)
            fifths = family == "rock" and player > 0 and rng.random() < 0.7
            heard = self._with_a_rest(spans) if player else spans
            heard = progressions.as_played(heard, scale_of(spans), rng)
            self._accompany(heard, family, level, over_a_bass=True, free=free, fifths=fifths)
        self._rhythm_section(spans)
        self._sing(spans, rng.uniform(-4, 9))
        for _ in range(pick({0: 4, 1: 3, 2: 1}, rng)):
            part = pick({players.melody: 2, players.riff: 1}, rng)
            tune = part(self._with_a_rest(spans), rng.integers(52, 82), rng)
            sound = self.library.sound(
                pick({"lead": 3, "guitar": 1, "piano": 1, "pad": 1}, rng), rng
            )
            self.studio.play(tune, sound, rng.uniform(-12, 1))
        if rng.random() < 0.06:
            self.studio.add(voices.speak(self.seconds, rng), rng.uniform(-6, 6))
        return self._clip(spans, _RECORDS, "sheet" if free else "exact")

    def rock(self) -> Clip:
        """Power chords, whose key says whether they stand for major or minor."""
        rng, spans = self.rng, progressions.in_a_key(self.seconds, self.rng, -1, 0, _BARS)
        spans = [span for span in spans if span.label.endswith((":maj", ":min"))]
        self._accompany(spans, pick({"rock": 3, "guitar": 2}, rng), 0, fifths=True)
        if rng.random() < 0.5:
            self._rhythm_section(spans)
            self._sing(spans, rng.uniform(-6, 4))
        return self._clip(spans, _RECORDS, "fifths")

    def guitarist(self) -> Clip:
        rng, spans = self.rng, self._progression()
        free = rng.random() < 0.6
        played = progressions.as_played(spans, scale_of(spans), rng) if free else spans
        self._accompany(played, "guitar", 0, free=free)
        if rng.random() < 0.3:
            self._sing(spans, rng.uniform(-4, 8))
        return self._clip(spans, _RECORDS, "sheet" if free else "exact")

    def lied(self) -> Clip:
        rng, lengths = self.rng, {1: 2, 2: 3, 3: 2, 4: 3, 6: 1}
        spans = progressions.in_a_key(self.seconds, rng, 0.03, 0.35, lengths)
        self._accompany(spans, "piano", 0, ornaments=rng.uniform(0, 0.3))
        if rng.random() < 0.5:
            tune = players.melody(spans, rng.integers(60, 80), rng)
            self.studio.play(tune, self.library.sound("piano", rng), rng.uniform(-8, 0))
        if rng.random() < 0.75:
            self._sing(spans, rng.uniform(-2, 12))
        return self._clip(spans, _RECORDS | {"shellac": 5})

    def pianist(self) -> Clip:
        """A POP909 arrangement, alone or with a singer and a band."""
        rng, rows = self.rng, self.sources.arrangements
        song = midi.arrangement(self.sources.pop909, rows[rng.integers(len(rows))])
        stretch, shift = song.stretch ** rng.uniform(-0.2, 1.2), int(rng.integers(-6, 6))
        first = rng.uniform(0, max(0, song.chords.duration - self.seconds / stretch))
        part = progressions.part_of(song.chords, first, stretch, self.seconds)
        labels = [moved_label(_as_sixth(label), shift, None) for label in part.labels]
        beat = float(np.median(np.diff(song.beats))) * stretch
        spans = progressions.spans_of(Transcription(part.intervals, labels), beat)
        notes = [
            Note((start - first) * stretch, seconds * stretch, pitch + shift, gain)
            for start, seconds, pitch, gain in song.notes
            if -0.05 < (start - first) * stretch < self.seconds
        ]
        family = pick({"piano": 7, "keys": 1.5, "guitar": 1, "pad": 0.4}, rng)
        played = list(_pedalled(notes, spans)) if rng.random() < 0.35 else notes
        self.studio.play(played, self.library.sound(family, rng), 0)
        if accompanied := rng.random() < 0.45:
            self._voice(list(_top_line(notes, rng.choice([0, -12]))), rng.uniform(-3, 8))
        if accompanied and rng.random() < 0.7:
            self._rhythm_section(spans)
            self._accompany(spans, pick({"pad": 2, "guitar": 2}, rng), rng.uniform(-18, -3), True)
        return self._clip(spans, _RECORDS | {"clean": 2 if accompanied else 8})

    def study(self) -> Clip:
        """Bare chords of every kind, in any register, from very fast to very slow."""
        rng, family = self.rng, self._any_family()
        beat, beats = pick({(0.27, 1): 2, (0.45, 1): 1.5, (0.5, 4): 6, (0.6, 12): 1}, rng)
        beat, lengths = beat * rng.uniform(0.8, 1.25), {beats: 1, max(1, beats // 2): 0.2}
        spans = progressions.at_random(self.seconds, rng, beat, lengths)
        if rng.random() < 0.25:
            keyed = progressions.in_a_key(200, rng, rng.choice([0, 0.5]), 0.1, {4: 1})
            spans = [
                span._replace(label=k.label) for span, k in zip(spans, keyed * 9, strict=False)
            ]
        with_band = rng.random() < 0.15
        self._accompany(spans, family, 0, with_band, bare=True)
        if with_band:
            self._rhythm_section(spans)
        return self._clip(spans, _RECORDS | {"clean": 8, "telephone": 1})

    def one_chord(self) -> Clip:
        rng = self.rng
        end = self.seconds if rng.random() < 0.6 else rng.uniform(0.6, 1) * self.seconds
        label = progressions.at_random(1, rng, 1, {1: 1})[0].label
        spans = [Span(label, np.linspace(rng.choice([0, 0, 0, 0.3]), end, 5))]
        self._accompany(spans, self._any_family(), 0, bare=True)
        if rng.random() < 0.4:  # A real string dies away faster than a sound font's loop.
            self.studio.mix *= np.logspace(0, -rng.uniform(0.5, 2.2), len(self.studio.mix))
        return self._clip(spans, _RECORDS | {"clean": 16})

    def two_chords(self) -> Clip:
        spans = progressions.on_one_root(self.seconds, self.rng)
        self._accompany(
            spans, "rock" if self.rng.random() < 0.2 else self._any_family(), 0, bare=True
        )
        return self._clip(spans, _RECORDS | {"clean": 16})

    def oscillators(self) -> Clip:
        """Chords of plain waves, which would otherwise pass for hum: nothing else is so steady."""
        rng, hands = self.rng, pick(_HANDS | {"close": 6}, self.rng)
        spans = progressions.at_random(self.seconds, rng, rng.choice([0.3, 0.5, 1, 2, 5]), {4: 1})
        low = rng.integers(31, 66) if hands in ("close", "spread") else rng.integers(28, 52)
        high = rng.integers(46, 68)
        notes = [
            Note(span.start, span.end - span.start, pitch)
            for span in spans
            for pitch in voicings.keyboard(span.chord, hands, low, high)
        ]
        self.studio.play(notes, oscillator(rng), 0)
        if rng.random() < 0.5:
            self.studio.add_bed(noise(len(self.studio.mix), rng), rng.uniform(-40, -8))
        return self._clip(spans, _RECORDS | {"clean": 16})

    def no_chord(self) -> Clip:
        self._something_else(self.seconds, 0)
        return self._clip([], _RECORDS | {"clean": 7})

    def overdub(self, recording: np.ndarray, chords: Transcription, shift: int) -> np.ndarray:
        """A recording with a singer or a drummer more. It sounds ``shift`` above its ``chords``."""
        rng, beat = self.rng, self.rng.uniform(0.35, 0.7)
        labels = [moved_label(label, shift, None) for label in chords.labels]
        spans = progressions.spans_of(Transcription(chords.intervals, labels), beat)
        self.studio.add_bed(recording / (recording.std() + 1e-9), 0)
        if rng.random() < 0.6:
            self._sing([span for span in spans if span.chord], rng.uniform(-8, 3))
        if rng.random() < 0.45:
            self._drum(np.arange(0, self.seconds, beat), rng.uniform(-12, 2))
        return self.studio.record(pick(_RECORDS, rng), 0.4)

    def _any_family(self) -> str:
        return pick({"piano": 5, "guitar": 3.5, "keys": 1.5, "pad": 2, "rock": 0.7}, self.rng)

    def _progression(self) -> list[Span]:
        rng, charts = self.rng, self.sources.charts
        if rng.random() < 0.7:
            return progressions.from_song(charts[rng.integers(len(charts))], self.seconds, rng)
        sevenths, invert = rng.choice([0, 0.2, 0.9]), rng.choice([0, 0.25])
        return progressions.in_a_key(self.seconds, rng, sevenths, invert, _BARS)

    def _with_a_rest(self, spans: list[Span]) -> list[Span]:
        if self.rng.random() < 0.7:
            return spans
        cut = int(self.rng.integers(len(spans) + 1))
        return (spans[:cut] if self.rng.random() < 0.5 else spans[cut:]) or spans

    def _accompany(
        self,
        spans: list[Span],
        family: str,
        level: float,
        over_a_bass: bool = False,
        *,
        free: bool = False,
        fifths: bool = False,
        bare: bool = False,
        ornaments: float = 0.0,
    ) -> None:
        rng, scale, fretted = self.rng, scale_of(spans), family in ("guitar", "rock")
        hands, position = pick(_HANDS, rng), pick({0: 5, 3: 2, 5: 2, 8: 1}, rng)
        low = rng.integers(46, 66) if hands in ("close", "spread") else rng.integers(26, 48)
        if bare and hands in ("close", "spread") and rng.random() < 0.4:
            low = rng.integers(62, 86) if hands == "close" else rng.integers(38, 72)
        high, strings = rng.integers(50, 68), rng.integers(2, 4)

        @functools.cache
        def voicing(chord: Chord) -> list[int]:
            if fifths or chord.tones == (0, 7):
                root = voicings.above(40 if fretted else low, chord.root)
                return [root, root + 7, root + 12][:strings]
            chord = voicings.coloured(chord, scale, rng) if free else chord
            chord = chord._replace(bass=0) if over_a_bass and fretted else chord
            if fretted:
                return voicings.guitar(chord, position, rng)
            if over_a_bass and (hands in ("close", "spread") or family == "pad"):
                return (voicings.spread if hands == "open" else voicings.close)(chord, high)
            return voicings.keyboard(chord, hands, max(low, 36) if over_a_bass else low, high)

        styles = (
            _GUITAR_STYLES if fretted else {"held": 5, "struck": 1} if family == "pad" else _STYLES
        )
        styles = (
            styles | {"offbeat": 0.7 * over_a_bass} | ({"held": 7, "oompah": 0} if bare else {})
        )
        ornaments = ornaments or (0 if bare else rng.choice([0, 0.1, 0.3 * free]))
        notes = players.accompany(spans, voicing, pick(styles, rng), rng, ornaments)
        amplified = family == "rock" and rng.random() < 0.5
        sound = self.library.sound("guitar" if amplified else family, rng)
        self.studio.play(notes, sound, level, amplified * rng.uniform(0.7, 6 if fifths else 3))

    def _rhythm_section(self, spans: list[Span]) -> None:
        rng = self.rng
        if spans:
            line = players.bass_line(spans, rng)
            self.studio.play(line, self.library.sound("bass", rng), rng.uniform(-5, 7))
        if spans and rng.random() < 0.88:
            self._drum(np.concatenate([span.beats[:-1] for span in spans]), rng.uniform(-9, 6))

    def _drum(self, beats: np.ndarray, level: float) -> None:
        rng, drummers = self.rng, self.sources.drummers
        hits = midi.read_notes(drummers[rng.integers(len(drummers))], in_beats=True)
        length, kit = 4 * (int(hits[-1].start) // 4 + 1), self.library.drums(rng)
        places = (np.array([hit.start for hit in hits]) - 4 * rng.integers(length // 4)) % length
        events = [
            (np.interp(place, np.arange(len(beats)), beats), kit(hit.pitch, 1) * hit.gain)
            for lap in range(0, len(beats), length)
            for hit, place in zip(hits, (places + lap).tolist(), strict=True)
            if place < len(beats) - 1
        ]
        self.studio.add(events, level)

    def _sing(self, spans: list[Span], level: float) -> None:
        rng = self.rng
        if not spans:
            return
        tune = list(players.melody(self._with_a_rest(spans), rng.integers(50, 73), rng))
        self._voice(tune, level)
        if rng.random() < 0.2:
            second = players.second_voice(tune, spans, rng.choice([-1, 1]))
            self._voice(list(second), level - rng.uniform(2, 10))

    def _voice(self, tune: list[Note], level: float) -> None:
        rng, kind = self.rng, pick(_VOICES, self.rng)
        if kind == "instrument":
            self.studio.play(tune, self.library.sound("lead", rng), level - 2)
            return
        recorded = self.library.recorded("voice", rng) if kind == "recorded" else None
        is_real = kind == "singer"
        sung = self.sources.singer.sing(tune, rng) if is_real else voices.sing(tune, recorded, rng)
        self.studio.add(sung, level)
        self.studio.mark(tune)

    def _something_else(self, seconds: float, level: float) -> None:
        """Sound that is no chord, from the clip's start."""
        rng, studio, size = self.rng, self.studio, round(seconds * RATE)
        kind = pick(
            {"speech": 5, "hum": 3, "noise": 1.5, "drums": 1.5, "note": 4, "song": 0.7}, rng
        )
        if kind == "speech":
            for _ in range(pick({1: 5, 3: 1}, rng)):
                studio.add(voices.speak(seconds - 0.2, rng), level)
        elif kind in ("hum", "noise"):
            studio.add_bed((hum if kind == "hum" else noise)(size, rng), level)
        elif kind == "drums":
            self._drum(np.arange(0, seconds, rng.uniform(0.35, 0.7)), level)
        elif kind == "song":
            spans = progressions.in_a_key(seconds, rng, 0, 0, _BARS)
            self._voice([n for n in players.melody(spans, 62, rng) if sum(n[:2]) < seconds], level)
        else:
            is_plain = rng.random() < 0.3
            length = min(seconds, rng.uniform(1.5, 30 if is_plain else 6))
            starts = np.arange(0, seconds - length + 0.01, length)
            notes = [Note(start, length, int(rng.integers(33, 90))) for start in starts]
            family = pick({"piano": 4, "guitar": 2, "keys": 1, "lead": 2, "pad": 0.5}, rng)
            studio.play(
                notes, oscillator(rng) if is_plain else self.library.sound(family, rng), level
            )

    def _clip(self, spans: list[Span], media: dict[str, float], fidelity: str = "exact") -> Clip:
        """Now and then the music starts late, after something else, or stops early."""
        rng, studio = self.rng, self.studio
        change = pick({"none": 16, "late": 2, "early": 1, "quiet": 0.6}, rng)
        if len(spans) > 3 and change != "none":
            moment = min(spans[rng.integers(1, len(spans) - 1)].start, self.seconds - 1)
            sample, frame = round(moment * RATE), round(moment / self.seconds * len(studio.roll))
            if change == "quiet":
                studio.mix[:sample] *= 10 ** rng.uniform(-2.8, -0.7)
                media = {"clean": 1}
            elif change == "early":
                studio.mix[sample:] *= np.exp(-np.arange(len(studio.mix) - sample) / (0.04 * RATE))
                studio.roll[frame:], spans = False, [s for s in spans if s.start < moment]
            else:
                studio.mix[:sample], studio.roll[:frame] = 0, False
                spans = [span for span in spans if span.start >= moment]
                if moment > 1.5 and rng.random() < 0.8:
                    self._something_else(moment, rng.uniform(-35, 3))
        medium = pick(media, rng)
        samples = studio.record(medium, 0.3 if medium == "clean" else 0.85)
        return Clip(samples, spans, studio.roll, fidelity)


def _as_sixth(label: str) -> str:
    """POP909 has no sixth chords, and writes them as inversions."""
    chord, sixths = parse_chord(label), {"min7/b3": "maj6", "hdim7/b3": "min6"}
    quality = sixths.get(label.partition(":")[2])
    return f"{ROOTS[(chord.root + 3) % 12]}:{quality}" if chord and quality else label


def _pedalled(notes: list[Note], spans: list[Span]) -> Iterator[Note]:
    ends = np.array([*(span.end for span in spans), 0.0])
    for note in notes:
        end = ends[np.searchsorted(ends[:-1], note.start + 0.05)]
        yield note._replace(seconds=max(note.seconds, min(end - note.start, 2.5)))


def _top_line(notes: list[Note], shift: int) -> Iterator[Note]:
    """The high notes over which nothing sounds."""
    floor = np.percentile([note.pitch for note in notes] or [0], 60)
    high = [note for note in notes if note.pitch >= floor]
    for note in high:
        over = (
            o.pitch > note.pitch and o.start - 0.03 < note.start < sum(o[:2]) - 0.05 for o in high
        )
        if not any(over):
            yield note._replace(pitch=note.pitch + shift - 12 * (note.pitch + shift > 84))
