"""mir_eval's chord metrics, with each distinct pair of labels compared only once."""

from __future__ import annotations

import functools

import numpy as np
from mir_eval import chord as harte

from torchchord.core.transcription import run_starts
from torchchord.evaluation.alignment import Pieces
from torchchord.evaluation.names import COMPARISONS

#: Per pair of labels, each comparison's verdict: 1, 0, or -1 for "cannot be compared".
_verdicts: dict[tuple[str, str], np.ndarray] = {}


def _compare(pairs: list[tuple[str, str]]) -> np.ndarray:
    if new := list(set(pairs) - _verdicts.keys()):
        truth, found = map(list, zip(*new, strict=True))
        columns = [getattr(harte, name)(truth, found) for name in COMPARISONS]
        _verdicts.update(zip(new, np.column_stack(columns), strict=True))
    return np.array([_verdicts[pair] for pair in pairs])


@functools.lru_cache(maxsize=8192)
def _identity(label: str) -> str:
    """The same for two labels that mir_eval would merge into one segment."""
    root, tones, bass = harte.encode(label, reduce_extended_chords=True)
    return f"{root} {tones.tolist()} {bass}"


def merged_intervals(edges: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n, 2) intervals with equal neighbours joined."""
    bounds = np.r_[edges[run_starts(labels)], edges[-1]]
    return np.column_stack([bounds[:-1], bounds[1:]])


def standard_metrics(pieces: Pieces) -> dict[str, float | None]:
    """None where the reference holds nothing that a metric can compare."""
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
