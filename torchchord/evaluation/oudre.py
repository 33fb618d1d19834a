"""The six metrics of Oudre, Févotte and Grenier (section IV-C), and their types of error."""

from __future__ import annotations

import functools

import numpy as np

from torchchord.chords.labels import UNKNOWN, parse_chord
from torchchord.core.transcription import run_starts
from torchchord.evaluation.alignment import Pieces
from torchchord.evaluation.mappings import map_label
from torchchord.evaluation.names import OUDRE

ERROR_TYPES = ("parallel", "relative", "mediant", "subdominant", "dominant", "other")


def mapped(pieces: Pieces, mapping: str) -> Pieces:
    truth, found = (
        np.array([map_label(label, mapping) for label in labels.tolist()])
        for labels in (pieces.reference, pieces.estimate)
    )
    return Pieces(pieces.edges, truth, found)


def _directional_hamming(own: np.ndarray, both: np.ndarray, seconds: np.ndarray) -> float:
    """Equation 26, from the pieces at which one side's segments start, and either side's."""
    overlaps = np.add.reduceat(seconds, both)
    return 1 - np.maximum.reduceat(overlaps, np.searchsorted(both, own)).sum() / seconds.sum()


def oudre_metrics(pieces: Pieces) -> dict[str, float | None]:
    """Of mapped labels. What the reference leaves unknown (``X``) counts for neither side."""
    known = pieces.reference != UNKNOWN
    if not known.any():
        return dict.fromkeys(OUDRE)
    seconds, truth, found = pieces.seconds[known], pieces.reference[known], pieces.estimate[known]
    roots = [np.char.partition(labels, ":")[:, 0] for labels in (truth, found)]
    starts = run_starts(truth), run_starts(found)
    both = np.union1d(*starts)
    true_labels, found_labels = set(truth.tolist()), set(found.tolist())
    return {
        "aos": float(seconds @ (truth == found) / seconds.sum()),
        "aros": float(seconds @ (roots[0] == roots[1]) / seconds.sum()),
        "ahd": float(sum(_directional_hamming(own, both, seconds) for own in starts) / 2),
        "acl": len(starts[0]) / len(starts[1]),
        "acln": len(found_labels) / len(true_labels),
        "afcln": float(len(found_labels - true_labels)),
    }


@functools.cache
def error_type(truth: str, found: str) -> str:
    """For C major: C minor, A minor, E minor, F major, G major. Minor mirrors the first three."""
    right, wrong = parse_chord(truth), parse_chord(found)
    if right is None or wrong is None:
        return "other"
    step = (wrong.root - right.root) % 12
    if right.tones == wrong.tones:
        return {5: "subdominant", 7: "dominant"}.get(step, "other")
    step = step if 4 in right.tones else -step % 12
    return {0: "parallel", 9: "relative", 4: "mediant"}.get(step, "other")


def error_seconds(pieces: Pieces) -> dict[str, float]:
    """Of mapped labels: how long each type of error lasts."""
    totals = dict.fromkeys(ERROR_TYPES, 0.0)
    wrong = (pieces.reference != pieces.estimate) & (pieces.reference != UNKNOWN)
    columns = (pieces.reference, pieces.estimate, pieces.seconds)
    for truth, found, seconds in zip(*(column[wrong].tolist() for column in columns), strict=True):
        totals[error_type(truth, found)] += seconds
    return totals
