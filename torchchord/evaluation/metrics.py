"""A song's metrics, and their means over a corpus.

They are those of mir_eval, and the six metrics and the types of error of Oudre, Févotte and
Grenier (section IV-C).
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from mir_eval import chord as harte

from torchchord.chords.labels import UNKNOWN, parse_chord
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import check_kind
from torchchord.core.public import public
from torchchord.core.transcription import run_starts
from torchchord.evaluation.alignment import Pieces, align
from torchchord.evaluation.mappings import map_label
from torchchord.evaluation.names import COMPARISONS, METRICS, OUDRE

#: Per pair of labels, each comparison's verdict: 1, 0, or -1 for "cannot be compared".
_verdicts: dict[tuple[str, str], np.ndarray] = {}
ERROR_TYPES = ("parallel", "relative", "mediant", "subdominant", "dominant", "other")


def _compare(pairs: list[tuple[str, str]]) -> np.ndarray:
    if new := list(set(pairs) - _verdicts.keys()):
        truth, found = map(list, zip(*new, strict=True))
        columns = [getattr(harte, name)(truth, found) for name in COMPARISONS]
        _verdicts.update(zip(new, np.column_stack(columns), strict=True))
    return np.array([_verdicts[pair] for pair in pairs])


@functools.lru_cache(maxsize=8192)
def _identity(label: str) -> str:
    """A key that is equal for two labels that mir_eval would merge into one segment."""
    root, tones, bass = harte.encode(label, reduce_extended_chords=True)
    return f"{root} {tones.tolist()} {bass}"


def merged_intervals(edges: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n, 2) intervals with equal neighbours joined."""
    bounds = np.r_[edges[run_starts(labels)], edges[-1]]
    return np.column_stack([bounds[:-1], bounds[1:]])


def standard_metrics(pieces: Pieces) -> dict[str, float | None]:
    """mir_eval's metrics. A metric is None if the reference holds nothing that it can compare."""
    truth, found = pieces.reference.tolist(), pieces.estimate.tolist()
    verdicts = _compare(list(zip(truth, found, strict=True)))
    right, counted = pieces.seconds @ (verdicts > 0), pieces.seconds @ (verdicts >= 0)
    scores: dict[str, float | None] = {
        name: float(hit / total) if total else None
        for name, hit, total in zip(COMPARISONS, right, counted, strict=True)
    }
    spans = [merged_intervals(pieces.edges, np.array([*map(_identity, s)])) for s in (truth, found)]
    over, under = float(harte.overseg(*spans)), float(harte.underseg(*spans))
    return scores | {"overseg": over, "underseg": under, "seg": min(over, under)}


def mapped(pieces: Pieces, mapping: str) -> Pieces:
    truth, found = (
        np.array([map_label(label, mapping) for label in labels.tolist()])
        for labels in (pieces.reference, pieces.estimate)
    )
    return Pieces(pieces.edges, truth, found)


def _directional_hamming(own: np.ndarray, both: np.ndarray, seconds: np.ndarray) -> float:
    """Oudre's equation 26. ``own`` indexes one side's segment starts, and ``both`` all starts."""
    overlaps = np.add.reduceat(seconds, both)
    return 1 - np.maximum.reduceat(overlaps, np.searchsorted(both, own)).sum() / seconds.sum()


def oudre_metrics(pieces: Pieces) -> dict[str, float | None]:
    """Oudre's six metrics, on mapped labels. Time that the reference labels ``X`` is left out."""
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
    """How many seconds each type of error lasts, on mapped labels."""
    totals = dict.fromkeys(ERROR_TYPES, 0.0)
    wrong = (pieces.reference != pieces.estimate) & (pieces.reference != UNKNOWN)
    columns = (pieces.reference, pieces.estimate, pieces.seconds)
    for truth, found, seconds in zip(*(column[wrong].tolist() for column in columns), strict=True):
        totals[error_type(truth, found)] += seconds
    return totals


@public
@dataclass(frozen=True)
class SongScore:
    """``metrics`` are None where there is nothing to compare; ``errors`` are seconds by type."""

    metrics: dict[str, float | None]
    errors: dict[str, float]
    seconds: float


def score_song(
    reference: Transcription, estimate: Transcription, *, mapping: str = "oudre"
) -> SongScore:
    """mir_eval's metrics, and Oudre's six and the error types on labels reduced by ``mapping``."""
    for name, song in (("reference", reference), ("estimate", estimate)):
        check_kind(song, Transcription, name, "a Transcription, as from io.read_labels")
    pieces = align(reference, estimate)
    triads = mapped(pieces, mapping)
    metrics = standard_metrics(pieces) | oudre_metrics(triads)
    return SongScore(metrics, error_seconds(triads), reference.duration)


def summarise(songs: Iterable[SongScore]) -> dict[str, float | None]:
    """mir_eval's metrics weighted by song length, as in MIREX; Oudre's as plain means."""
    check_kind(songs, Iterable, "songs", "several results of score_song")
    for song in (songs := list(songs)):
        check_kind(song, SongScore, "each of the songs", "a result of score_song")
    means: dict[str, float | None] = dict.fromkeys(METRICS)
    for name in METRICS:
        known = [(v, song.seconds) for song in songs if (v := song.metrics[name]) is not None]
        if known:
            values, seconds = zip(*known, strict=True)
            means[name] = float(np.average(values, weights=None if name in OUDRE else seconds))
    return means


def error_shares(songs: Iterable[SongScore]) -> dict[str, float]:
    """Each type's share of the time that is wrong."""
    totals = sum((np.array([*song.errors.values()]) for song in songs), np.zeros(6))
    return dict(zip(ERROR_TYPES, (totals / (totals.sum() or 1)).tolist(), strict=True))


def merit(metric: str, value: float) -> float:
    """``value`` turned so that more is better."""
    if metric in ("acl", "acln"):
        return -abs(value - 1)
    return -value if metric in ("ahd", "afcln") else value
