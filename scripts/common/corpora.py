"""Corpora of any size and format, made from a few real songs."""

from __future__ import annotations

import contextlib
import io
import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet
import soundfile

from torchchord.cli import main
from torchchord.cli.benchmark.material import RATE, encode
from torchchord.io import read_audio
from torchchord.io.folders import raise_error
from torchchord.io.inputs import find_inputs


def songs_in(music: Path) -> list[Path]:
    return [Path(item.path) for item in find_inputs([str(music)], "audio", raise_error)]


def first_song(music: Path, seconds: float) -> np.ndarray:
    """Mono samples at ``RATE``, cut or repeated to that length."""
    samples, _ = read_audio(songs_in(music)[0], sample_rate=RATE)
    return np.resize(samples.numpy(), round(seconds * RATE))


def write_song(mono: np.ndarray, path: Path) -> Path:
    """A stereo WAV, FLAC or MP3 file. One channel is delayed, so that both cost bits."""
    lossless = path.with_suffix(".wav") if path.suffix == ".mp3" else path
    soundfile.write(lossless, np.c_[mono, np.roll(mono, 9)].clip(-1, 1), RATE)
    if lossless != path:
        encode(lossless, path)
    return path


def transcribe_to_table(
    songs: Sequence[Path], device: str, workers: int, count: int, *, beats: bool = False
) -> float:
    """Run ``transcribe --table`` on so many links to the songs. Returns the seconds of audio."""
    with tempfile.TemporaryDirectory() as folder, io.StringIO() as messages:
        for index, song in zip(range(count), itertools.cycle(songs)):
            Path(folder, f"{index}{song.suffix}").symlink_to(song.absolute())
        table = str(Path(folder, "chords.parquet"))
        flags = ["--table", table, "--device", device, "--jobs", str(workers)]
        flags += ["--beats", "auto"] * beats
        with contextlib.redirect_stderr(messages):
            status = main(["transcribe", folder, *flags], standalone_mode=False)
        # A warning means a slower way than the one that is to be measured.
        if status or "warning:" in messages.getvalue():
            raise RuntimeError(messages.getvalue())
        return sum(pyarrow.parquet.read_table(table)["duration"].to_pylist())
