"""How far a whole song's chords, key and beats can be trusted, from the models' probabilities."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.chords.templates import triad_shares
from torchchord.chords.transcription import Transcription
from torchchord.core.constants import real_tensors
from torchchord.core.tensors import TINY, moved

#: mir_eval counts a beat within 70 ms as right. This is that tolerance in the tracker's steps.
_BEAT_TOLERANCE = 3
#: The standard deviation, in semitones, of the prior on a recording's distance from A = 440 Hz.
_TUNING_SPREAD = 0.2


@functools.lru_cache(maxsize=8)
def _same_triad(labels: tuple[str, ...]) -> np.ndarray:
    with real_tensors():
        shares = triad_shares(labels).numpy()
    return shares @ shares.T


def triad_confidence(probabilities: Tensor, path: Tensor, labels: tuple[str, ...]) -> Tensor | None:
    """(batch, time): the sum of the ``probabilities`` of the labels that have the path's triad.

    None if each label has a triad of its own, since the label's own probability is then the sum.
    """
    same = _same_triad(labels)
    if np.array_equal(same, np.eye(len(labels))):
        return None
    return (probabilities * moved(torch.from_numpy(same), path.device)[path]).sum(2)


def beat_confidence(logits: np.ndarray, is_beat: np.ndarray) -> float:
    """The F-measure that the tracker expects of its beats. Both arrays have a value for each step.

    The precision is the beats' mean probability. The recall is the share of all the probability
    that lies near a beat.
    """
    if not is_beat.any():
        return 0.0
    probabilities = (1 + np.tanh(logits / 2)) / 2
    window = np.ones(2 * _BEAT_TOLERANCE + 1)
    is_near = np.convolve(is_beat, window)[_BEAT_TOLERANCE:-_BEAT_TOLERANCE] > 0
    precision = probabilities[is_beat].mean()
    recall = probabilities[is_near].sum() / (probabilities.sum() + TINY)
    return round(float(2 * precision * recall / (precision + recall + TINY)), 4)


def with_tuning_doubt(song: Transcription, front_end: nn.Module) -> Transcription:
    """Scales ``confidence`` and ``key_confidence`` by the probability that the semitone is right.

    A song that seems 49 cents sharp sounds like a song a semitone higher that is 51 cents flat.
    Only the prior tells the two apart, unless the user has given the tuning.
    """
    if (
        not song.confidence
        or not song.tuning
        or getattr(front_end, "fixed_tuning", None) is not None
    ):
        return song
    away = min(1, abs(12 * math.log2(song.tuning / 440)))
    log_odds = ((1 - away) ** 2 - away**2) / (2 * _TUNING_SPREAD**2)
    right = 1 / (1 + math.exp(-log_odds))
    of_key = song.key_confidence and round(right * song.key_confidence, 4)
    return replace(song, confidence=round(right * song.confidence, 4), key_confidence=of_key)
