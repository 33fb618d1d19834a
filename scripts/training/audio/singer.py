"""A real singer, whose recorded syllables are retuned to sing any tune."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path

import librosa
import numpy as np
from scipy.ndimage import median_filter

from scripts.training.audio.score import RATE, Note, Random
from scripts.training.audio.voices import Event
from torchchord.core.transcription import run_starts
from torchchord.io import read_audio

_STEP = 128
#: In steps: the shortest steady pitch that counts as a note, and the sound kept before it.
_SHORTEST, _APPROACH = 12, 6


def _syllables(samples: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The pitch and the samples of each note that is held for long enough."""
    sizes = {"frame_length": 4 * _STEP, "hop_length": _STEP}
    pitches = librosa.hz_to_midi(librosa.yin(samples, fmin=100, fmax=1000, sr=RATE, **sizes))
    starts = run_starts(median_filter(pitches, 15).round())
    for first, stop in zip(starts, [*starts[1:], len(pitches)], strict=True):
        pitch = float(np.median(pitches[first:stop]))
        sound = samples[max(0, first - _APPROACH) * _STEP : (stop + 3) * _STEP]
        is_steady = np.mean(np.abs(pitches[first:stop] - pitch) < 1) > 0.9
        if stop - first >= _SHORTEST and is_steady and sound.std() > 0.4 * samples.std():
            yield pitch, sound / sound.std()


class Singer:
    """Reads the lead vocals of a folder of stems, which ``INDEX.tsv`` lists."""

    def __init__(self, folder: Path) -> None:
        with open(folder / "INDEX.tsv") as index:
            rows = [row for row in csv.DictReader(index, delimiter="\t") if row["part"] == "lead"]
        stems = [read_audio(folder / row["file"], sample_rate=RATE)[0].numpy() for row in rows]
        pitches, self._sounds = zip(*(s for stem in stems for s in _syllables(stem)), strict=True)
        self._pitches = np.array(pitches)
        self._seconds = np.array([len(sound) / RATE for sound in self._sounds])

    def sing(self, notes: Iterable[Note], rng: Random) -> Iterator[Event]:
        """A long note takes several syllables."""
        shift, error = rng.uniform(-5, 2), rng.uniform(0.02, 0.2)
        for note in notes:
            now, end = note.start - 0.03, note.start + note.seconds
            while end - now > 0.08:
                misfit = np.abs(self._pitches + shift - note.pitch) / 2
                misfit += 2 * np.log((end - now) / self._seconds).clip(0)
                index = np.argmin(misfit + rng.gumbel(size=len(misfit)) * -0.7)
                speed = 2 ** ((note.pitch + rng.normal(0, error) - self._pitches[index]) / 12)
                recorded = self._sounds[index]
                places = np.arange(0, len(recorded) - 1, speed)[: int((end - now + 0.04) * RATE)]
                fades = np.minimum(np.minimum(places, places[::-1]) / (0.02 * RATE), 1)
                sound = np.interp(places, np.arange(len(recorded)), recorded) * fades
                yield now, (sound * rng.lognormal(0, 0.25)).astype(np.float32)
                now += max(len(sound) / RATE - 0.03, 0.05)
