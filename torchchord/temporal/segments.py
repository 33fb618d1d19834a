"""From a chord per frame to finished segments. This runs on the host, one song at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchchord.chords.labels import with_bass
from torchchord.core.transcription import Transcription, run_starts
from torchchord.temporal.inversions import bass_intervals


def to_transcription(
    path: np.ndarray,
    edges: np.ndarray,
    labels: Sequence[str],
    certainty: np.ndarray | None,
    bass: np.ndarray | None,
) -> Transcription:
    """Join runs of one label, and of one bass if there is evidence for that.

    ``path`` and ``certainty`` are (time,), ``edges`` is (time + 1,) and ``bass`` (time, 12).
    """
    if not len(path):
        return Transcription(np.zeros((0, 2)), [], None if certainty is None else np.zeros(0))
    # Rounding to a tenth of a millisecond hides float32's noise.
    edges = np.r_[edges[:-1].astype(float).round(4), edges[-1]]
    seconds = np.diff(edges)
    lasting = np.flatnonzero(seconds > 1e-4) if seconds.max() > 1e-4 else np.array([0])
    weights = np.maximum(seconds, 1e-9)
    intervals = 0 * path if bass is None else bass_intervals(path, weights, labels, bass)
    starts = lasting[run_starts((12 * path + intervals)[lasting])]
    names = [
        with_bass(labels[index], interval)
        for index, interval in zip(path[starts].tolist(), intervals[starts].tolist(), strict=True)
    ]
    bounds = np.r_[edges[0], edges[starts[1:]], edges[-1]]
    if certainty is not None:
        sums = np.add.reduceat(certainty * weights, starts)
        certainty = (sums / np.add.reduceat(weights, starts)).clip(0, 1)
    return Transcription(np.column_stack([bounds[:-1], bounds[1:]]), names, certainty)
