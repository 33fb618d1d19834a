"""Laying sounds on tracks, mixing them, and passing the mix through rooms and poor equipment."""

from __future__ import annotations

import io
from collections.abc import Iterable

import numpy as np
import scipy.fft
import soundfile
from scipy.signal import butter, fftconvolve, lfilter, resample_poly, sosfilt

from scripts.training.audio.score import RATE, Note, Random, pick
from scripts.training.audio.sounds import Sound
from scripts.training.audio.voices import Event
from torchchord.dsp.framing import HOP_SECONDS
from torchchord.features.notes import NOTES

_LOWEST_PITCH = 21


def noise(size: int, rng: Random) -> np.ndarray:
    """From white to rumbling, with a deviation of 1."""
    pole = np.float32(rng.choice([0, 0.6, 0.9, 0.99]))
    sound = lfilter(np.ones(1, "f4"), np.array([1, -pole], "f4"), rng.standard_normal(size, "f4"))
    return sound / sound.std()


def hum(size: int, rng: Random) -> np.ndarray:
    """Mains hum or buzz, with a deviation of 1."""
    mains, orders = rng.choice([50, 60]) + rng.normal(0, 0.1), np.arange(1, rng.integers(3, 40))
    sizes = orders ** -rng.uniform(0.3, 2) * rng.lognormal(0, rng.uniform(0, 0.8), len(orders))
    sizes[1::2] *= rng.choice([1, 1, 0.3, 0.02, 3])
    table = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * rng.random(len(sizes)))], 4096)
    return (table / table.std())[(np.arange(size) * (4096 * mains / RATE)).astype(int) % 4096]


class Studio:
    """The mix so far. Each part joins it at a level in dB.

    Args:
        looseness: from 0, a sequencer, to 1, a rough live band.
    """

    def __init__(self, frames: int, rng: Random, looseness: float = 1.0) -> None:
        self.rng, self.looseness, self.seconds = rng, looseness, frames * HOP_SECONDS
        self.mix = np.zeros(round(self.seconds * RATE), np.float32)
        #: Which notes sound in each frame.
        self.roll = np.zeros((frames, NOTES), bool)
        self._tuning = rng.uniform(-0.35, 0.35) * (rng.random() < 0.4 * looseness)

    def mark(self, notes: Iterable[Note]) -> None:
        for start, seconds, pitch, _ in notes:
            if 0 <= pitch - _LOWEST_PITCH < NOTES:
                first, last = (max(0, round(t / HOP_SECONDS)) for t in (start, start + seconds))
                self.roll[first : max(last, first + 1), pitch - _LOWEST_PITCH] = True

    def play(self, notes: Iterable[Note], sound: Sound, level: float, drive: float = 0.0) -> None:
        rng, notes = self.rng, [note for note in notes if note.start < self.seconds]
        release = int(RATE * rng.choice([0.03, 0.06, 0.12, 0.3]))
        fade = np.linspace(1, 0, release, dtype=np.float32) ** 2
        late = rng.normal(0, 0.012 * self.looseness * rng.random(), len(notes))
        force = rng.lognormal(0, 0.05 + 0.35 * self.looseness * rng.random(), len(notes))
        slope = rng.normal(0, 0.015)

        def events() -> Iterable[Event]:
            for (start, seconds, pitch, gain), delay, more in zip(notes, late, force, strict=True):
                held = max(int(seconds * RATE), 200)
                samples = sound(int(pitch), seconds)[: held + release]
                samples = samples * np.float32(gain * more * np.exp(slope * (pitch - 60)))
                end = samples[-release:]
                end *= fade[release - len(end) :]
                yield start + delay, samples

        self.mark(notes)
        self.add(events(), level, drive)

    def add(self, events: Iterable[Event], level: float, drive: float = 0.0) -> None:
        """Each track is a little out of tune. It is laid out stretched, and read back faster."""
        rng, size = self.rng, len(self.mix)
        cents = self._tuning + rng.normal(0, 0.07) * (rng.random() < 0.5 * self.looseness)
        speed = 2 ** (cents / 12)
        track = np.zeros(round(size * speed) + 64, np.float32)
        for time, sound in events:
            place = track[max(0, round(time * speed * RATE)) :][: len(sound)]
            place += sound[: len(place)]
        track /= _loudness(track)
        if drive:
            track = resample_poly(np.tanh(drive * resample_poly(track, 3, 1)), 1, 3)
            track = lfilter([1], [1, -0.6], track).astype(np.float32)
        chorus = rng.random() < 0.15 * self.looseness
        if speed != 1 or chorus:
            time = np.arange(size)
            wow = 25 * rng.random() * np.sin(time * (rng.uniform(2, 9) / RATE)) if chorus else 0
            read = np.interp(time * speed + wow, np.arange(len(track)), track).astype(np.float32)
            track = read + track[:size] if chorus and speed == 1 else read
        self.mix += track[:size] * np.float32(10 ** (level / 20) / _loudness(track))

    def add_bed(self, sound: np.ndarray, level: float) -> None:
        place = self.mix[: len(sound)]
        place += sound[: len(place)] * 10 ** (level / 20)

    def sweep(self) -> None:
        """Let a filter open or close on the mix so far."""
        rng, kind = self.rng, pick({"lowpass": 2, "highpass": 1}, self.rng)
        sections = butter(
            2, np.exp(rng.uniform(np.log(200), np.log(1200))), kind, fs=RATE, output="sos"
        )
        times = np.sort(rng.uniform(0, len(self.mix), 2))
        share = np.interp(np.arange(len(self.mix)), times, rng.permutation(2))
        self.mix += (share * (sosfilt(sections, self.mix) - self.mix)).astype(np.float32)

    def reverberate(self) -> None:
        rng = self.rng
        decay = np.exp(-np.arange(2 * RATE, dtype=np.float32) / (rng.uniform(0.03, 0.35) * RATE))
        tail = rng.standard_normal(2 * RATE, np.float32) * decay
        tail *= rng.uniform(0.1, 1) / np.linalg.norm(tail)
        tail[0] += 1
        self.mix = fftconvolve(self.mix, tail)[: len(self.mix)].astype(np.float32)

    def record(self, medium: str, room: float) -> np.ndarray:
        """``medium`` is one that ``_response`` knows, and ``room`` is the chance of reverb."""
        rng, size = self.rng, len(self.mix)
        if rng.random() < room:
            self.reverberate()
        padded = scipy.fft.next_fast_len(size + RATE // 2, real=True)
        spectrum = scipy.fft.rfft(self.mix / _loudness(self.mix), padded)
        mix = scipy.fft.irfft(spectrum * _response(medium, len(spectrum), rng), padded)[:size]
        mix /= _loudness(mix)
        if medium != "clean" and rng.random() < (0.6 if medium == "mastered" else 0.2):  # a limiter
            mix = np.tanh(mix * rng.uniform(0.2, 0.7))
        floor = {"clean": (-110, -45), "modern": (-70, -22), "mastered": (-60, -18)}.get(
            medium, (-45, -12)
        )
        mix += noise(size, rng) * 10 ** (rng.uniform(*floor) / 20)
        if medium not in ("clean", "mastered") and rng.random() < 0.08:
            mix += hum(size, rng) * 10 ** (rng.uniform(-45, -12) / 20)
        mix *= 0.7 / np.abs(mix).max()
        return _through_a_codec(mix, rng) if rng.random() < 0.07 else mix


def _loudness(samples: np.ndarray) -> float:
    """The root mean square, but no less than a share of the peak, so that rests add no gain."""
    some = samples[::7]
    return float(max(np.sqrt(some @ some / len(some)), np.abs(some).max() / 12)) + 1e-9


def _response(medium: str, bins: int, rng: Random) -> np.ndarray:
    """An equaliser's curve between a low and a high cut."""
    hertz = np.geomspace(10, RATE / 2, 200)
    low, high, steep = {
        "clean": (15, 6000, 2),
        "modern": (pick({25: 4, 45: 3, 90: 2, 170: 1}, rng), pick({6000: 6, 1500: 1}, rng), 3),
        "mastered": (pick({20: 5, 35: 3, 80: 1}, rng), 6000, 3),
        "telephone": (rng.uniform(240, 420), 3400, rng.choice([2, 4, 8])),
        "shellac": (rng.uniform(90, 220), rng.uniform(1800, 4000), 3),
    }[medium]
    bumps = rng.normal(0, 0.1 if medium == "clean" else rng.uniform(0.1, 0.6), 14)
    curve = np.exp(np.interp(np.arange(200), np.linspace(0, 199, 14), bumps))
    curve /= (1 + (low / hertz) ** steep) * (1 + (hertz / high) ** steep)
    return np.interp(np.linspace(0, RATE / 2, bins), hertz, curve).astype(np.float32)


def _through_a_codec(samples: np.ndarray, rng: Random) -> np.ndarray:
    file, kind = io.BytesIO(), pick({"OGG": 1, "MP3": 1}, rng)
    soundfile.write(file, samples, RATE, format=kind, compression_level=rng.uniform(0.6, 0.95))
    file.seek(0)
    return np.resize(soundfile.read(file, dtype="float32")[0], len(samples))
