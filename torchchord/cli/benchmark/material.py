"""Files to measure on, when the user brings none."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import av
import numpy as np
import soundfile

from torchchord.cli.synthesis.band import demo_piece
from torchchord.io.paths import StrPath

RATE = 44100


def write_generated(folder: str, lengths: Sequence[float]) -> list[str]:
    """Stereo 16-bit WAV files of the demo piece, one per length, each from another offset."""
    piece, paths = demo_piece(RATE)[0], []
    for index, seconds in enumerate(lengths):
        mono = np.resize(np.roll(piece, index * RATE), max(1, round(seconds * RATE)))
        paths.append(str(Path(folder, f"{index}.wav")))
        soundfile.write(paths[-1], np.column_stack([mono, mono]), RATE)
    return paths


def encode(source: StrPath, target: StrPath, codec: str = "mp3") -> None:
    """A compressed copy, at 192 kbit/s if the codec has a choice."""
    with av.open(str(source)) as reader, av.open(str(target), "w") as writer:
        stream = writer.add_stream(codec, rate=reader.streams.audio[0].rate, bit_rate=192_000)
        assert isinstance(stream, av.AudioStream)
        for frame in [*reader.decode(audio=0), None]:
            writer.mux(stream.encode(frame))
