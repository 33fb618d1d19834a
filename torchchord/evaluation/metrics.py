"""All metrics of a song, and their means over a corpus."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchchord.core.transcription import Transcription
from torchchord.evaluation import oudre
from torchchord.evaluation.alignment import align
from torchchord.evaluation.names import METRICS, OUDRE
from torchchord.evaluation.standard import standard_metrics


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
    pieces = align(reference, estimate)
    triads = oudre.mapped(pieces, mapping)
    metrics = standard_metrics(pieces) | oudre.oudre_metrics(triads)
    return SongScore(metrics, oudre.error_seconds(triads), reference.duration)


def summarise(songs: Iterable[SongScore]) -> dict[str, float | None]:
    """mir_eval's metrics weighted by song length, as in MIREX; Oudre's as plain means."""
    songs = list(songs)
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
    return dict(zip(oudre.ERROR_TYPES, (totals / (totals.sum() or 1)).tolist(), strict=True))


def merit(metric: str, value: float) -> float:
    """``value`` turned so that more is better."""
    if metric in ("acl", "acln"):
        return -abs(value - 1)
    return -value if metric in ("ahd", "afcln") else value
