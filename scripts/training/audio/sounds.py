"""Instruments: notes from sound fonts and from recordings, made once and then kept."""

from __future__ import annotations

import csv
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import soundfile
import tinysoundfont
from scipy.signal import resample_poly

from scripts.training.audio.score import RATE, Random, hertz, pick
from torchchord.cli.synthesis.instruments import Instrument

#: From a pitch and the seconds for which it is held to at least the start of its sound.
Sound = Callable[[int, float], np.ndarray]

#: General MIDI programs, and folders of recorded notes, by the part that they can play.
_FAMILIES: dict[str, tuple[Sequence[int], Sequence[str]]] = {
    "piano": ((0, 0, 0, 0, 1, 2, 3), ("cp80",)),
    "keys": ((4, 4, 5, 5, 6, 7, 8, 11, 12, 46), ("wurlitzer", "pianet", "cp80")),
    "guitar": (
        (24, 24, 25, 25, 25, 26, 27, 27, 105),
        ("archtop-acoustic", "archtop-electric", "classical-guitar", "electric-guitar"),
    ),
    "rock": ((29, 30), ()),
    "pad": ((16, 17, 18, 19, 20, 21, 44, 48, 48, 49, 50, 51, 52, 53, 61, 62, 63, 88, 89, 90), ()),
    "bass": ((32, 33, 33, 34, 35, 36, 38, 39, 43, 58), ("electric-bass",)),
    "lead": ((22, 26, 29, 30, 40, 53, 54, 56, 57, 60, 64, 65, 66, 68, 71, 73, 75, 80, 81, 85), ()),
}
_WAVETABLES = {"keys": "pluck", "pad": "organ", "bass": "bass"}
_DRUM_KITS = (0, 0, 8, 16, 24, 25, 32, 40)
#: The drummers' kit has keys of its own for the hi-hat's edge and a tom's rim.
_GENERAL_MIDI_DRUM = {22: 42, 26: 46, 58: 43}
_DRUM_CHANNEL = 9


def oscillator(rng: Random) -> Sound:
    """A sine, triangle, square or sawtooth wave that never fades."""
    partials, step, slope = pick({(1, 1, 0): 4, (15, 2, 2): 1, (49, 2, 1): 2, (30, 1, 1): 1}, rng)

    def sound(pitch: int, seconds: float) -> np.ndarray:
        frequency, time = hertz(pitch), np.arange(round(seconds * RATE)) / RATE
        orders = np.arange(1, min(partials + 1, RATE / 2 / frequency), step)
        period = 1 / orders**slope @ np.sin(2 * np.pi * orders[:, None] * np.arange(4096) / 4096)
        return period.astype(np.float32)[(4096 * frequency * time).astype(int) % 4096]

    return sound


class Library:
    """Sound fonts, and a folder with a folder of ``PITCH_LAYER.ogg`` files for each instrument."""

    def __init__(self, fonts: Sequence[Path], notes: Path) -> None:
        self._synth = tinysoundfont.Synth(samplerate=2 * RATE)
        self._fonts = [self._synth.sfload(str(font)) for font in fonts]
        self._notes, self._recorded = notes, dict[str, list[tuple[float, str]]]()
        with open(notes / "INDEX.tsv") as index:
            for row in csv.DictReader(index, delimiter="\t"):
                folder, name = row["file"].split("/")
                pitch = int(name.split("_")[0]) + float(row["cents_off"] or 0) / 100
                self._recorded.setdefault(folder, []).append((pitch, row["file"]))
        self._from_font = functools.lru_cache(30_000)(self._render)
        self._from_recording = functools.lru_cache(4_000)(self._repitch)

    def sound(self, family: str, rng: Random) -> Sound:
        programs, folders = _FAMILIES[family]
        recorded = {"guitar": 1.0, "piano": 0.06}.get(family, 0.4) * bool(folders)
        source = pick(
            {"font": 1, "recorded": recorded, "table": 0.2 * (family in _WAVETABLES)}, rng
        )
        if source == "table":
            return Instrument.draw(_WAVETABLES[family], RATE, 0.0, rng).play
        if source == "recorded":
            return self.recorded(str(rng.choice(folders)), rng)
        font, program = int(rng.choice(self._fonts)), int(rng.choice(programs))
        velocity = int(rng.choice([60, 100])) if family in ("piano", "guitar") else 90
        return lambda pitch, seconds: self._from_font(
            font, program, pitch, velocity, 3.0 if seconds < 2.8 else 12.0, False
        )

    def recorded(self, folder: str, rng: Random) -> Sound:
        layer = int(rng.integers(3))
        return lambda pitch, seconds: self._from_recording(folder, pitch, layer)

    def drums(self, rng: Random) -> Sound:
        font, kit = int(rng.choice(self._fonts)), int(rng.choice(_DRUM_KITS))
        return lambda key, seconds: self._from_font(
            font, kit, _GENERAL_MIDI_DRUM.get(key, key), 100, 1.0, True
        )

    def _render(
        self, font: int, program: int, pitch: int, velocity: int, seconds: float, drums: bool
    ) -> np.ndarray:
        synth, channel = self._synth, _DRUM_CHANNEL * drums
        synth.program_select(channel, font, 0, program, drums)
        synth.noteon(channel, int(np.clip(pitch, 0, 127)), velocity)
        stereo = np.frombuffer(synth.generate(round(2 * RATE * seconds)), np.float32)
        synth.sounds_off(channel)
        synth.generate(RATE // 10)  # lets the voices die, so that a note is the same in any order
        return resample_poly(stereo[::2] + stereo[1::2], 1, 2).astype(np.float32)

    def _repitch(self, folder: str, pitch: int, layer: int) -> np.ndarray:
        nearest = sorted(self._recorded[folder], key=lambda item: abs(item[0] - pitch))
        alike = [item for item in nearest if abs(item[0] - nearest[0][0]) < 0.5]
        own, name = alike[layer % len(alike)]
        samples, rate = soundfile.read(self._notes / name, dtype="float32")
        step = 2 ** ((pitch - own) / 12) * rate / (4 * RATE)
        fine = resample_poly(samples, 2, 1)
        read = np.interp(np.arange(0, len(fine), 2 * step), np.arange(len(fine)), fine)
        sound = resample_poly(read, 1, 4).astype(np.float32)
        return sound / (sound[: RATE // 2].std() + 1e-9)
