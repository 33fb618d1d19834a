"""Singing and speech: one harmonic source whose pitch is never still."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from scripts.training.audio.score import RATE, Note, Random, hertz
from scripts.training.audio.sounds import Sound

#: The first three formants of some vowels, in Hz.
_VOWELS = np.array(
    [
        *([730, 1090, 2440], [660, 1720, 2410], [530, 1840, 2480], [270, 2290, 3010]),
        *([570, 840, 2410], [300, 870, 2240], [500, 1400, 2500], [390, 1990, 2550]),
    ]
)
_TABLE = 1024
#: Samples per point of a pitch curve.
_STEP = 64

Event = tuple[float, np.ndarray]


def _vowel(curve: np.ndarray, tract: float, tilt: float, rng: Random) -> np.ndarray:
    """The sound of a curve of pitches."""
    partials = hertz(curve.max()) * np.arange(1, _TABLE // 2)
    formants = _VOWELS[rng.integers(len(_VOWELS))] * tract * rng.uniform(0.92, 1.08, 3)
    ratio = partials[:, None] / formants
    response = 1 / np.abs(1 - ratio**2 + 1j * ratio / rng.uniform(4, 9)).prod(1)
    sizes = response * (partials / partials[0]) ** -tilt * (partials < 0.45 * RATE)
    table = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * rng.random(len(sizes))), 0])
    phase = np.cumsum(np.repeat(hertz(curve) * (_TABLE / RATE), _STEP))
    return (table / (table.std() + 1e-12)).astype(np.float32)[phase.astype(int) % _TABLE]


def _bent(sample: np.ndarray, semitones: np.ndarray) -> np.ndarray:
    position = np.cumsum(np.repeat(2 ** (semitones / 12), _STEP))
    return np.interp(position, np.arange(len(sample)), sample, right=0).astype(np.float32)


def _syllable(sound: np.ndarray, consonants: float, rng: Random) -> np.ndarray:
    time = np.arange(len(sound), dtype=np.float32) / RATE
    rise, fall = rng.uniform(0.015, 0.08, 2)
    sound = sound * np.minimum(np.minimum(time / rise, time[::-1] / fall), 1)
    if rng.random() < consonants:
        burst = sound[: int(rng.uniform(0.02, 0.07) * RATE)]
        burst[:] = np.diff(rng.standard_normal(len(burst) + 1)) * rng.uniform(0, 0.25)
    return sound * rng.lognormal(0, 0.3)


def sing(notes: Iterable[Note], recorded: Sound | None, rng: Random) -> Iterator[Event]:
    """With slides, vibrato and imperfect pitch; on made-up vowels, or on a ``recorded`` one."""
    tract, tilt = rng.uniform(0.9, 1.25), rng.uniform(0.5, 1.6)
    depth, speed = rng.choice([0.05, 0.2, 0.4, 0.8]), rng.uniform(4.8, 6.8)
    slide, error, before = rng.uniform(0.015, 0.09), rng.uniform(0.03, 0.25), None
    for note in notes:
        time = np.arange(max(4, int((note.seconds + 0.03) * RATE / _STEP))) * (_STEP / RATE)
        start = -rng.uniform(0, 2) if before is None or rng.random() < 0.3 else before - note.pitch
        bend = np.clip(start, -5, 5) * np.exp(-time / slide) + rng.normal(0, error)
        bend += depth * np.minimum(time / 0.35, 1) * np.sin(2 * np.pi * speed * time)
        bend += rng.normal(0, error) * np.sin(rng.uniform(2, 9) * time + rng.uniform(0, 6))
        if recorded:
            sound = _bent(recorded(note.pitch, note.seconds), bend)
        else:
            sound = _vowel(note.pitch + bend, tract, tilt, rng)
        yield note.start, _syllable(sound, 0.5, rng)
        before = note.pitch


def speak(seconds: float, rng: Random) -> Iterator[Event]:
    """Syllables and pauses, from lively to nearly monotonous."""
    centre, liveliness = rng.uniform(40, 61), rng.choice([0.4, 0.8, 1.5, 2.5])
    tract, tilt = 0.9 + (centre - 40) / 70, rng.uniform(0.6, 2)
    now, pitch, pace = rng.uniform(0, 0.3), centre, rng.uniform(0.1, 0.24)
    while now < seconds:
        length = pace * rng.lognormal(0, 0.4)
        goal = centre + 0.5 * (pitch - centre) + rng.normal(0, liveliness)
        curve = np.linspace(pitch, goal, max(4, int(length * RATE / _STEP)))
        yield now, _syllable(_vowel(curve, tract, tilt, rng), 0.6, rng)
        pause = rng.uniform(0.15, 0.8) if rng.random() < 0.1 else rng.uniform(-0.03, 0.06)
        now, pitch = now + length + pause, goal + rng.normal(0, liveliness / 3)
