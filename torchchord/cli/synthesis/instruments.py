"""Randomly drawn instruments, drums and noises."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

_TABLE = 2048
_LONGEST_NOTE = 4.0


@dataclass
class Instrument:
    """A wavetable voice whose tone darkens as it decays."""

    rate: int
    tuning: float
    partials: np.ndarray
    formants: np.ndarray
    attack: float
    decay: float
    release: float
    vibrato: float
    rng: np.random.Generator
    _notes: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def draw(cls, kind: str, rate: int, tuning: float, rng: np.random.Generator) -> Instrument:
        """``kind`` is pluck, pad, organ, bass or voice."""
        k = np.arange(1, 25)
        slope = rng.uniform(1.0, 2.8) if kind == "bass" else rng.uniform(0.5, 2.0)
        partials = k**-slope * np.exp(rng.normal(0, 0.5, len(k)))
        if rng.random() < 0.4:  # plucked off-centre
            partials *= 0.1 + np.abs(np.sin(np.pi * k * rng.uniform(0.08, 0.3)))
        if rng.random() < 0.15:  # hollow, like a clarinet
            partials[1::2] *= 0.2
        if kind == "organ":
            partials *= rng.uniform(0.2, 1) ** k
        held = kind in ("pad", "organ", "voice")
        return cls(
            rate,
            tuning + rng.normal(0, 0.03),
            partials,
            np.exp(rng.uniform(np.log(250), np.log(3000), 3 if kind == "voice" else 1)),
            attack=rng.uniform(0.01, 0.1) if held else 0.004,
            decay=rng.uniform(3, 30) if held else rng.uniform(0.3, 2.0),
            release=rng.uniform(0.02, 0.15),
            vibrato={"voice": rng.uniform(0.05, 0.7), "pad": rng.uniform(0, 0.15)}.get(kind, 0),
            rng=rng,
        )

    def play(self, pitch: int, seconds: float) -> np.ndarray:
        """The MIDI note ``pitch``, held for ``seconds`` and then released."""
        if pitch not in self._notes:
            self._notes[pitch] = self._sustained(pitch)
        held = int(min(seconds, _LONGEST_NOTE - 0.5) * self.rate)
        note = self._notes[pitch][: held + int(3 * self.release * self.rate)].copy()
        note[held:] *= np.linspace(1, 0, len(note) - held, dtype=np.float32) ** 2
        return note

    def _sustained(self, pitch: int) -> np.ndarray:
        hertz = 440 * 2 ** ((pitch + self.tuning + self.rng.normal(0, 0.03) - 69) / 12)
        k = np.arange(1, len(self.partials) + 1)
        resonance = np.exp(-8 * np.log2(k[:, None] * hertz / self.formants) ** 2).sum(1)
        sizes = self.partials * (1 + 2 * resonance) * (k * hertz < 0.45 * self.rate)
        sizes = sizes / (np.linalg.norm(sizes) + 1e-9) * np.exp(6.28j * self.rng.random(len(k)))
        bright, dark = (
            (np.fft.irfft(np.r_[0, spectrum], _TABLE) * _TABLE / 2).astype(np.float32)
            for spectrum in (sizes, sizes / np.sqrt(k))
        )
        t = np.arange(int(_LONGEST_NOTE * self.rate), dtype=np.float32) / self.rate
        warped = t
        if self.vibrato:
            speed = 6.28 * self.rng.uniform(4.5, 6.5)
            scoop = self.rng.normal(0.5, 1) * self.vibrato * 0.08 * np.exp(-t / 0.08)
            warped = t + 0.058 * (self.vibrato / speed * np.sin(speed * t) + scoop)
        index = (warped * (hertz * _TABLE)).astype(np.int64) & (_TABLE - 1)
        fading = np.exp(-t / self.decay)
        tone = dark[index] + (bright - dark)[index] * fading
        return (tone * fading * np.minimum(t / self.attack, 1)).astype(np.float32)


def coloured_noise(size: int, slope: float, rng: np.random.Generator) -> np.ndarray:
    """Noise of unit power whose amplitude falls as frequency to the power ``slope``."""
    period = min(1 << max(size - 1, 1).bit_length(), 1 << 18)
    spectrum = np.fft.rfft(rng.standard_normal(period, dtype=np.float32))
    noise = np.fft.irfft(spectrum * (np.linspace(0, 1, len(spectrum)) + 0.01) ** -slope)
    return np.resize(noise / noise.std(), size).astype(np.float32)


def drum_kit(rate: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    t = np.arange(rate // 2) / rate

    def skin(low: float, high: float, longest: float) -> np.ndarray:
        hertz = rng.uniform(low, high) * (1 + rng.uniform(0, 1) * np.exp(-t / 0.03))
        modes = sum(np.sin(2 * np.pi * m * np.cumsum(hertz) / rate) / m**2 for m in (1, 1.59, 2.14))
        return modes * np.exp(-t / rng.uniform(0.03, longest))

    def rattle(slope: float, longest: float) -> np.ndarray:
        return coloured_noise(len(t), slope, rng) * np.exp(-t / rng.uniform(0.015, longest))

    return {
        "kick": 2 * skin(42, 75, 0.15) + 0.2 * rattle(1, 0.03),
        "snare": skin(150, 260, 0.08) + 0.7 * rattle(0.2, 0.12),
        "hat": 0.25 * rattle(-1, 0.1),
        "tom": skin(80, 220, 0.2),
        "block": 0.5 * skin(250, 900, 0.08),
    }


def applause(size: int, rate: int, rng: np.random.Generator) -> np.ndarray:
    claps = rng.exponential(1, size) * (rng.random(size) < rng.uniform(10, 300) / rate)
    ring = np.exp(-np.arange(rate // 50) / (0.004 * rate))
    return coloured_noise(size, rng.uniform(0, 0.6), rng) * np.convolve(claps, ring)[:size]
