"""From a chord per frame to finished segments. This runs on the host, one song at a time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchchord.chords.labels import NO_CHORD, parse_chord, with_bass
from torchchord.transcription import Transcription, run_starts


def to_transcription(
    path: np.ndarray,
    edges: np.ndarray,
    labels: Sequence[str],
    certainty: np.ndarray | None,
    bass: np.ndarray | None,
) -> Transcription:
    """Join runs of one label.

    ``path`` and ``certainty`` are (time,), ``edges`` is (time + 1,) and ``bass`` (time, 12).
    """
    if not len(path):
        return Transcription(np.zeros((0, 2)), [], None if certainty is None else np.zeros(0))
    # Rounding to a tenth of a millisecond hides float32's noise.
    edges = np.r_[edges[:-1].astype(float).round(4), edges[-1]]
    seconds = np.diff(edges)
    lasting = np.flatnonzero(seconds > 1e-4) if seconds.max() > 1e-4 else np.array([0])
    starts = lasting[run_starts(path[lasting])]
    weights = np.maximum(seconds, 1e-9)

    def means(values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(values * weights[:, None], starts)
        return sums / np.add.reduceat(weights, starts)[:, None]

    names = [labels[index] for index in path[starts]]
    if bass is not None:
        names = [
            _inverted(name, evidence) for name, evidence in zip(names, means(bass), strict=True)
        ]
    bounds = np.r_[edges[0], edges[starts[1:]], edges[-1]]
    confidences = None if certainty is None else means(certainty[:, None])[:, 0].clip(0, 1)
    return Transcription(np.column_stack([bounds[:-1], bounds[1:]]), names, confidences)


#: Most chords stand on their root, so another tone needs this many times its evidence.
_ROOT_PREFERENCE = 2.0


def _inverted(label: str, evidence: np.ndarray) -> str:
    chord = parse_chord(label)
    if chord is None:
        return NO_CHORD
    weights = {tone: evidence[(chord.root + tone) % 12] for tone in chord.tones}
    weights = {0: 0.0} | weights
    weights[0] *= _ROOT_PREFERENCE
    return with_bass(label, max(weights, key=weights.__getitem__))
