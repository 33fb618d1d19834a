"""Two transcriptions on one time axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchchord.chords.labels import NO_CHORD
from torchchord.chords.spelling import to_harte
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import UsageError
from torchchord.core.transcription import segment_at


class Pieces(NamedTuple):
    """The reference's span, cut wherever either side changes: n + 1 edges and n labels each."""

    edges: np.ndarray
    reference: np.ndarray
    estimate: np.ndarray

    @property
    def seconds(self) -> np.ndarray:
        return np.diff(self.edges)


def align(reference: Transcription, estimate: Transcription) -> Pieces:
    """Cut both transcriptions at the same times. A gap counts as ``N``, as in mir_eval."""
    if not len(reference):
        raise UsageError("the reference holds no chords")
    first, last = reference.intervals.min(), reference.intervals.max()
    times = np.r_[reference.intervals.ravel(), estimate.intervals.ravel()]
    edges = np.unique(times.clip(first, last))
    # Slivers come of rounding, and would count as segments of their own.
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-9]
    centres = (edges[1:] + edges[:-1]) / 2
    truth, found = (
        np.array([*map(to_harte, song.labels), NO_CHORD])[segment_at(song, centres)]
        for song in (reference, estimate)
    )
    return Pieces(edges, truth, found)
