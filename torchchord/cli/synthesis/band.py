"""A randomly drawn band that plays a chord progression."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from torchchord.chords.labels import parse_chord
from torchchord.chords.transcription import Transcription
from torchchord.cli.synthesis import parts
from torchchord.cli.synthesis.instruments import Instrument, applause, coloured_noise, drum_kit
from torchchord.cli.synthesis.parts import Note, PlayedBar


def perform(
    song: Transcription, rate: int, seed: int, *, ensemble: str = "band", beat: float = 0.5
) -> np.ndarray:
    """Mono audio of ``song`` at ``beat`` s per beat.

    A band has chords, bass, melody and drums; with ``ensemble="drums"`` only the drums play.
    """
    rng = np.random.default_rng(seed)
    stage = _Stage(song, rate, beat, rng)
    bars, scale = stage.bars, parts.scale_of(stage.bars)
    styles = ("held", "strum", "strum", "arpeggio")
    if ensemble == "band":
        for player in range(rng.integers(1, 4)):
            style = str(rng.choice(styles))
            kind = "pad" if rng.random() < (0.7 if style == "held" else 0.1) else "pluck"
            notes = parts.accompaniment(bars, scale, style, int(rng.integers(43, 66)), rng)
            stage.add(kind, notes, rng.uniform(-12, 0) if player else rng.uniform(-6, 0))
        stage.add("bass", parts.bass_line(bars, scale, rng), rng.uniform(-5, 6))
        stage.add("voice", parts.melody(bars, scale, rng), rng.uniform(-6, 7))
        if rng.random() < 0.35:
            stage.add("pluck", parts.melody(bars, scale, rng), rng.uniform(-12, -2))
    stage.add_drums(rng.uniform(-12, 3))
    return stage.record()


class _Stage:
    """The mix so far. Each part joins it at a level in dB."""

    def __init__(
        self, song: Transcription, rate: int, beat: float, rng: np.random.Generator
    ) -> None:
        self.rate, self.rng, self.tuning = rate, rng, rng.uniform(-0.3, 0.3)
        self.mix = np.zeros(round(song.duration * rate), dtype=np.float32)
        self.bars = []
        for start, end, label in song:
            halves = max(1, round(2 * (end - start) / beat))
            self.bars.append(PlayedBar(parse_chord(label), np.linspace(start, end, halves + 1)))

    def add(self, kind: str, notes: Iterable[Note], level: float) -> None:
        instrument = Instrument.draw(kind, self.rate, self.tuning, self.rng)
        sounds = ((n.start, n.gain * instrument.play(n.pitch, n.seconds)) for n in notes)
        self._add_track(sounds, level)

    def add_drums(self, level: float) -> None:
        kit = drum_kit(self.rate, self.rng)
        hits = parts.drum_pattern(self.bars, self.rng)
        self._add_track(((time, kit[drum]) for time, drum in hits), level)

    def _add_track(self, sounds: Iterable[tuple[float, np.ndarray]], level: float) -> None:
        track = np.zeros_like(self.mix)
        for time, sound in sounds:
            start = max(0, round((time + self.rng.normal(0, 0.008)) * self.rate))
            place = track[start : start + len(sound)]
            place += sound[: len(place)] * self.rng.lognormal(0, 0.25)
        track /= track.std() + 1e-9
        if self.rng.random() < 0.1:  # an overdriven amplifier
            track = np.tanh(track * self.rng.uniform(0.5, 2))
        self.mix += track * 10 ** (level / 20)

    def record(self) -> np.ndarray:
        """Add a room, an audience and a microphone."""
        rng, rate, mix = self.rng, self.rate, self.mix / (self.mix.std() + 1e-9)
        for chord, ticks in self.bars:
            place = mix[round(ticks[0] * rate) : round(ticks[-1] * rate)]
            if chord is None and len(place) > rate and rng.random() < 0.4:
                place += applause(len(place), rate, rng) * rng.uniform(0.1, 1)
        tail = rng.standard_normal(rate) * np.exp(
            -np.arange(rate) / (rng.uniform(0.03, 0.25) * rate)
        )
        room = tail / np.linalg.norm(tail) * rng.uniform(0, 0.7)
        room[0] += 1
        size = 1 << (len(mix) + rate).bit_length()
        hertz = np.fft.rfftfreq(size, 1 / rate) + 1
        low_cut = rng.choice([25, 25, 50, 100, 180])
        response = np.fft.rfft(room.astype(np.float32), size) / (1 + (low_cut / hertz) ** 3)
        mix = np.fft.irfft(np.fft.rfft(mix, size) * response.astype(np.complex64))[: len(mix)]
        mix += coloured_noise(len(mix), rng.uniform(0, 1), rng) * 10 ** rng.uniform(-3.5, -0.7)
        return (0.7 * mix / np.abs(mix).max()).astype(np.float32)


_PROGRESSION = "C:maj A:min F:maj G:maj E:min A:min D:min G:maj F:maj C:maj".split()
_BAR_SECONDS = 2.0


def demo_piece(rate: int = 44100) -> tuple[np.ndarray, Transcription]:
    """Twenty seconds of chords, bass, melody and drums, and the true chords."""
    edges = _BAR_SECONDS * np.arange(len(_PROGRESSION) + 1)
    truth = Transcription(np.column_stack([edges[:-1], edges[1:]]), _PROGRESSION)
    return perform(truth, rate, seed=0), truth
