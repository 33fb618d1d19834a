"""What is done to an input before the device gets it. Nothing here imports torch."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchchord.io.audio.files import AudioStream, open_audio
from torchchord.io.labels.boundaries import read_boundaries
from torchchord.io.stored.chroma import Chroma, read_chroma_arrays
from torchchord.lowering.blocks import Lowerer, Stretch
from torchchord.lowering.layout import LayoutRule


class Ending(NamedTuple):
    """What is known of an input once it has been read."""

    seconds: float
    samples: int = 0
    #: Imported chroma, which has no stretches.
    chroma: Chroma | None = None
    boundaries: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


#: An input is its stretches in order, and then its ending.
Part = Stretch | Ending


@dataclass(frozen=True)
class Reader:
    layout_rule: LayoutRule
    #: ``audio`` or ``nnls``.
    source: str = "audio"

    def file(self, path: str, boundaries: str | None = None) -> Iterator[Part]:
        times, remarks = (None, ()) if boundaries is None else _boundaries(boundaries)
        if self.source == "nnls":
            chroma = read_chroma_arrays(path)
            yield Ending(round(float(chroma.edges[-1]), 4), 0, chroma, times, remarks)
            return
        with open_audio(path) as stream:
            yield from self._stretches(stream)
        remarks += (stream.warning,) if stream.warning else ()
        yield Ending(stream.seconds, stream.samples, None, times, remarks)

    def stream(self, stream: AudioStream) -> Iterator[Part]:
        yield from self._stretches(stream)
        yield Ending(stream.seconds, stream.samples)

    def _stretches(self, stream: AudioStream) -> Iterator[Stretch]:
        lowerer = Lowerer(self.layout_rule(stream.rate))
        for stretches in stream.each(lowerer.push):
            yield from stretches
        yield from lowerer.close()


def _boundaries(path: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """With their warnings as text, since a worker's own would not reach the user."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        times = read_boundaries(path)
    return times, tuple(str(warning.message) for warning in caught)
