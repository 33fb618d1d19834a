"""Electronic instruments: a subtractive synthesiser, drums, and a pumping compressor."""

from __future__ import annotations

import functools

import numpy as np

from scripts.training.audio.score import RATE, Random, hertz, pick

_TABLE = 2048
_ORDERS = np.arange(1, 65)


def _waveform(rng: Random) -> np.ndarray:
    """The sizes of the partials."""
    waves = {
        "sawtooth": 1 / _ORDERS,
        "square": _ORDERS % 2 / _ORDERS,
        "pulse": np.abs(np.sin(np.pi * _ORDERS * rng.uniform(0.1, 0.4))) / _ORDERS,
        "triangle": _ORDERS % 2 / _ORDERS**2,
        "sine": rng.uniform(0.02, 0.4) ** (_ORDERS - 1),
        "any": rng.lognormal(0, 1, len(_ORDERS)) * _ORDERS ** -rng.uniform(0.5, 1.8),
    }
    chances = {"sawtooth": 4, "square": 1.5, "pulse": 1.5, "triangle": 1, "sine": 1.5, "any": 2}
    return waves[pick(chances, rng)]


class Synthesiser:
    """A ``Sound`` of detuned oscillators behind a filter that closes as the note decays.

    Args:
        role: ``pad``, ``pluck``, ``lead`` or ``bass``.
    """

    def __init__(self, role: str, rng: Random) -> None:
        self._rng, self._partials = rng, _waveform(rng)
        is_bass, fades = role == "bass", role == "pluck" or (role != "pad" and rng.random() < 0.4)
        if is_bass and rng.random() < 0.35:
            self._partials = rng.uniform(0.02, 0.5) ** (_ORDERS - 1)
        self._cutoff = np.exp(rng.uniform(*np.log((120, 2500) if is_bass else (500, 8000))))
        self._attack = rng.choice([0.005, 0.03, 0.1, 0.25]) if role == "pad" else 0.004
        self._decay = rng.uniform(0.15, 1.5) if fades else rng.uniform(3, 30)
        voices = pick({1: 7, 2: 2} if is_bass else {1: 3, 2: 2, 3: 2, 5: 2}, rng)
        self._detunings = np.linspace(-1, 1, voices) * rng.uniform(0.04, 0.3) * (voices > 1)
        self._drop = rng.uniform(0, 7) * (is_bass and rng.random() < 0.3)
        self._tone = functools.cache(self._render)

    def __call__(self, pitch: int, seconds: float) -> np.ndarray:
        return self._tone(pitch, next((most for most in (1, 3) if seconds + 0.3 < most), 9))

    def _render(self, pitch: int, seconds: int) -> np.ndarray:
        rng, time = self._rng, np.arange(seconds * RATE, dtype=np.float32) / RATE
        frequencies = hertz(pitch) * _ORDERS
        partials = self._partials * (frequencies < 0.47 * RATE)
        partials = partials * np.exp(2j * np.pi * rng.random(len(partials)))
        tables = [
            np.fft.irfft(np.r_[0, partials / (1 + (frequencies / cutoff) ** 2)], _TABLE)
            for cutoff in (2 * self._cutoff, 0.7 * self._cutoff)
        ]
        bright, dark = (np.array(tables) / (tables[0].std() + 1e-9)).astype(np.float32)
        cycles = hertz(pitch) * (time + 0.002 * self._drop * (1 - np.exp(-time / 0.035)))
        fading, sound = np.exp(-time / np.float32(self._decay)), np.zeros_like(time)
        for detuning in self._detunings + rng.normal(0, 0.02, len(self._detunings)):
            places = ((cycles * 2 ** (detuning / 12) + rng.random()) * _TABLE).astype(int) % _TABLE
            sound += dark[places] + fading * (bright - dark)[places]
        return sound * fading * np.minimum(time / np.float32(self._attack), 1)


def drum_tone(frequency: float, rng: Random) -> np.ndarray:
    """A sine wave that falls to a pitch which has nothing to do with the chords."""
    time = np.arange(RATE // 2) / RATE
    fall = rng.uniform(1, 5) * np.exp(-time / rng.uniform(0.008, 0.05))
    phase = np.cumsum(2 * np.pi * frequency * (1 + fall) / RATE)
    sound = np.sin(phase) * np.exp(-time / rng.uniform(0.04, 0.2))
    return np.tanh(rng.uniform(0.5, 3) * sound).astype(np.float32)


def pumping(strokes: list[float], size: int, rng: Random) -> np.ndarray:
    """The gain of a compressor that the bass drum's ``strokes`` push down."""
    time, starts = np.arange(size) / RATE, np.r_[-9, np.sort(strokes)]
    since = time - starts[np.searchsorted(starts, time, "right") - 1]
    dip = np.minimum(since / 0.01, 1) * np.exp(-((since / rng.uniform(0.08, 0.28)) ** 2))
    return (1 - rng.uniform(0.4, 0.95) * dip).astype(np.float32)
