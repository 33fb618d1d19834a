"""What is done to an input before the device gets it. Nothing here imports torch."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from torchchord.dsp.downsampling import Chunk, Downsampler
from torchchord.dsp.framing import FramingRule
from torchchord.io.audio.files import AudioStream, open_audio
from torchchord.io.labels.boundaries import read_boundaries
from torchchord.io.labels.records import check_within
from torchchord.io.stored.chroma import Chroma, read_chroma_arrays


class Ending(NamedTuple):
    """What is known of an input once it has been read."""

    seconds: float
    samples: int = 0
    #: Imported chroma, which has no chunks.
    chroma: Chroma | None = None
    boundaries: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


#: An input is its chunks in order, and then its ending.
Part = Chunk | Ending


@dataclass(frozen=True)
class Reader:
    framing_rule: FramingRule
    #: ``audio`` or ``nnls``.
    source: str = "audio"
    #: What the user's boundaries are.
    unit: Literal["beats", "segments"] = "segments"
    numba: bool = True

    def file(self, path: str, boundaries: str | None = None) -> Iterator[Part]:
        remarks: list[str] = []
        times = chroma = None
        if boundaries is not None:  # first, so that a bad file of them costs no decoding
            with noted(remarks):
                times = read_boundaries(boundaries, unit=self.unit)
        if self.source == "nnls":
            with noted(remarks):
                chroma = read_chroma_arrays(path)
            seconds, samples = round(float(chroma.edges[-1]), 4), 0
        else:
            with open_audio(path) as stream:
                yield from self._chunks(stream)
            seconds, samples = stream.seconds, stream.samples
            remarks += filter(None, [stream.warning])
        if boundaries is not None and times is not None:
            with noted(remarks):
                check_within(times[-1], seconds, boundaries)
        yield Ending(seconds, samples, chroma, times, tuple(remarks))

    def stream(self, stream: AudioStream) -> Iterator[Part]:
        yield from self._chunks(stream)
        yield Ending(stream.seconds, stream.samples)

    def _chunks(self, stream: AudioStream) -> Iterator[Chunk]:
        downsampler = Downsampler(self.framing_rule(stream.rate), self.numba)
        for chunks in stream.each(downsampler.push):
            yield from chunks
        yield from downsampler.close()


@contextlib.contextmanager
def noted(remarks: list[str]) -> Iterator[None]:
    """Keep warnings as text, since a worker's own would not reach the user."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    remarks += (str(warning.message) for warning in caught)
