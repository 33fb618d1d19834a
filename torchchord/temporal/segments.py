"""From a chord per frame to segments with their bass. This runs on the host, song by song."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch

from torchchord.chords.labels import parse_chord, with_bass
from torchchord.chords.transcription import Transcription
from torchchord.core.transcription import run_starts
from torchchord.temporal.hmm.inference import viterbi

#: Most chords stand on their root, so another tone needs this many times its evidence.
ROOT_PREFERENCE = 2.0
#: Added to each note's share of the evidence, so that no frame rules a note out.
FLOOR = 0.05
#: What a move of the bass under one chord costs, in log-likelihood times seconds.
MOVE = 0.6
#: The state between two chords, through which the bass moves freely.
_BETWEEN = 12


@functools.lru_cache(maxsize=1024)
def _root_and_prior(label: str) -> np.ndarray:
    """The root, and then the log-prior of each interval above it being in the bass."""
    chord, prior = parse_chord(label), np.full(12, -np.inf)
    prior[list(chord.tones if chord else ())] = -np.log(ROOT_PREFERENCE)
    prior[0] = 0
    return np.r_[chord.root if chord else 0, prior]


def bass_intervals(
    path: np.ndarray, seconds: np.ndarray, labels: Sequence[str], evidence: np.ndarray
) -> np.ndarray:
    """(time,) semitones from each frame's root to its bass, by Viterbi within each chord.

    ``path`` and ``seconds`` are (time,), and ``evidence`` for each bass note is (time, 12).
    """
    table = np.stack([*map(_root_and_prior, labels)])[path]
    evidence = evidence.clip(0)
    shares = evidence / (evidence.sum(1, keepdims=True) + 1e-12)
    above_root = np.take_along_axis(shares, (table[:, :1].astype(int) + np.arange(12)) % 12, 1)
    changes = run_starts(path)
    places = np.arange(len(path)) + np.searchsorted(changes, np.arange(len(path)), side="right")
    scores = np.full((len(path) + len(changes), 13), -np.inf, np.float32)
    scores[places, :12] = (np.log(above_root + FLOOR) + table[:, 1:]) * seconds[:, None]
    scores[places[changes] - 1, _BETWEEN] = 0
    moves = np.pad(MOVE * (np.eye(12, dtype=np.float32) - 1), (0, 1))
    return viterbi(torch.from_numpy(scores)[None], torch.from_numpy(moves))[0].numpy()[places]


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
