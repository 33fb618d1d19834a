"""The chords that a player should read: the same in bars that repeat, and no more than are needed.

This runs on the host, one song at a time. A *cell* is a beat, or a chord where there are no beats.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchchord.chords.labels import parse_chord, with_bass
from torchchord.core.frames import NOMINAL_BEAT
from torchchord.core.transcription import Transcription, first_beats, run_starts

#: Bars repeat if their probabilities are so near, of which each neighbouring bar has such a share.
_ALIKE, _NEIGHBOUR = 0.3, 0.15
#: A beat keeps its own chord against the repeats from this probability up.
_CLEAR = 0.93
#: In log-probability: what a change costs in the middle of a bar, and on a weak beat.
_HALF_BAR, _WEAK_BEAT = 1.5, 3.5
#: What each beat costs with a diminished or augmented fifth, and with a bass that is not the root.
_ALTERED, _INVERTED = 1.0, 1.0
#: Added to each probability, so that no beat rules a chord or a bass out.
_FLOOR = 0.01
#: Only so many bars are compared with each other.
_MOST_BARS = 1024


def _bars(song: Transcription, starts: np.ndarray) -> list[np.ndarray]:
    """The cells of each bar, and of each part of one."""
    assert song.beats is not None and song.bars is not None
    beats = song.beats[song.beats <= starts[-1]]
    firsts = first_beats(beats, song.bars)
    return np.split(np.searchsorted(starts, beats), firsts[1:]) if len(beats) else []


def _change_costs(bars: list[np.ndarray], count: int) -> np.ndarray:
    costs = np.zeros(count)
    for cells in bars:
        places = np.arange(1, len(cells))
        costs[cells[1:]] = np.where(2 * places == len(cells), _HALF_BAR, _WEAK_BEAT)
    return costs


def repeats(bars: list[np.ndarray], probabilities: np.ndarray) -> list[np.ndarray]:
    """Groups of (bars, beats) cells, by average linkage on the squared Hellinger distance."""
    from scipy.cluster.hierarchy import fcluster, linkage

    groups, roots = [], np.sqrt(probabilities)
    for size in set(map(len, bars)):
        alike = np.array([cells for cells in bars if len(cells) == size])
        for cells in np.array_split(alike, -(-len(alike) // _MOST_BARS)):
            shares = {-size: _NEIGHBOUR, 0: 1 - 2 * _NEIGHBOUR, size: _NEIGHBOUR}
            around = [
                roots[(cells + step).clip(0, len(roots) - 1)] * w**0.5 for step, w in shares.items()
            ]
            points = np.hstack(around).reshape(len(cells), -1) / (2 * size) ** 0.5
            if len(cells) > 1:
                found = fcluster(linkage(points, "average", "sqeuclidean"), _ALIKE, "distance")
                groups += [cells[found == group] for group in np.unique(found)]
    return groups


def best_path(scores: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Viterbi on (cells, states), where any change at the start of a cell has that cell's cost."""
    totals = np.zeros((len(scores) + 1, scores.shape[1]))
    for cell, (own, cost) in enumerate(zip(scores, costs, strict=True)):
        totals[cell + 1] = own + np.maximum(totals[cell], totals[cell].max() - cost)
    path = [totals[-1].argmax()]
    for before, cost in zip(totals[-2:0:-1], costs[:0:-1], strict=True):
        path.append(path[-1] if before[path[-1]] >= before.max() - cost else before.argmax())
    return np.array(path[::-1])


def _bass_intervals(
    path: np.ndarray, labels: Sequence[str], shares: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """(cells,) semitones from each root to its bass, which is one of the chord's tones."""
    scores = np.full((len(path), 12), -np.inf)
    for cell, chord in enumerate(parse_chord(labels[index]) for index in path):
        tones = np.array(chord.tones if chord else [0])
        own = shares[cell, (tones + (chord.root if chord else 0)) % 12]
        scores[cell, tones] = np.log(own + 5 * _FLOOR) - _INVERTED * (tones > 0)
    return best_path(scores, costs * (np.diff(path, prepend=-1) == 0))


def tidied(
    song: Transcription,
    edges: np.ndarray,
    labels: Sequence[str],
    probabilities: np.ndarray,
    bass: np.ndarray | None,
    *,
    doubt_altered: bool,
) -> Transcription:
    """From the (cells, labels) probabilities and the (cells, 12) bass between the ``edges``."""
    bars = _bars(song, edges[:-1])
    costs, clear = _change_costs(bars, len(probabilities)), probabilities.max(1) > _CLEAR
    shares = (
        np.zeros((len(costs), 0)) if bass is None else bass / (bass.sum(1, keepdims=True) + 1e-12)
    )
    evidence = np.hstack([probabilities, shares])
    for cells in repeats(bars, probabilities):
        mean = evidence[cells].mean(0)
        differs = clear[cells] & (
            probabilities[cells].argmax(2) != mean[:, : len(labels)].argmax(1)
        )
        evidence[cells] = np.where(differs[..., None], evidence[cells], mean)
    altered = [bool(chord and 7 not in chord.tones) for chord in map(parse_chord, labels)]
    scores = np.log(evidence[:, : len(labels)] + _FLOOR) - _ALTERED * doubt_altered * np.array(
        altered
    )
    costs /= (np.diff(edges) / NOMINAL_BEAT).clip(0.7, 3)  # a long beat is more evidence
    path = best_path(scores, costs)
    basses = (
        0 * path
        if bass is None
        else _bass_intervals(path, labels, evidence[:, len(labels) :], costs)
    )
    starts = run_starts(12 * path + basses)
    bounds = np.r_[edges[starts], edges[-1]]
    return replace(
        song,
        intervals=np.column_stack([bounds[:-1], bounds[1:]]),
        labels=[with_bass(labels[path[cell]], basses[cell]) for cell in starts],
        confidences=None,
    )
