"""The major and minor triads. The key and the beats are found from them, in any vocabulary."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import NO_CHORD
from torchchord.chords.templates import triad_shares
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.constants import ModuleWithConstants
from torchchord.core.frames import Frames
from torchchord.core.tensors import TINY, full_precision, register, relative_exp, zero_padding
from torchchord.core.transcription import segment_at
from torchchord.scoring.chroma import silent_frames, with_no_chord
from torchchord.scoring.templates import TrebleBassTemplates
from torchchord.temporal.hmm.inference import viterbi
from torchchord.temporal.hmm.transitions import StayOrSwitch

TRIADS = vocabulary_labels("majmin")
#: Chroma at or under this share of its song's mean level is ``N``.
_SILENCE = 0.05
#: The ``duration`` and ``evidence`` of an HMM: a chord's seconds, and independent frames a second.
_DURATION, _EVIDENCE = 2.0, 35.0


def labelled_triads(song: Transcription, hop: float = 0.1875) -> Frames:
    """A song's labels as a batch of one, with the triad at the centre of each frame."""
    count = math.ceil(song.duration / hop)
    found = segment_at(song, hop * (np.arange(count) + 0.5))
    names, rows = np.unique([*song.labels, NO_CHORD], return_inverse=True)
    return Frames.from_hop(triad_shares(names.tolist())[None, rows[found]], hop=hop)


def with_best_path(triads: Frames) -> Frames:
    """The mean of the probabilities and their one-hot Viterbi path, whose changes are sharp."""
    logs = (triads.values.detach() + TINY).log() * (_EVIDENCE * triads.hop)
    switch = logs.new_full((), math.log(triads.hop / _DURATION / len(TRIADS)))
    path = viterbi(logs, StayOrSwitch(0 * switch, switch), triads.lengths)
    chosen = path[..., None] == torch.arange(len(TRIADS), device=path.device)
    return triads.with_values((triads.values + chosen) / 2)


def _probabilities(frames: Frames, weights: Tensor) -> Frames:
    return frames.with_values(zero_padding(weights / weights.sum(2, keepdim=True), frames.lengths))


class Triads(ModuleWithConstants):
    """Gives (batch, time, 25) probabilities of the ``TRIADS``, with zeros on padding."""

    shares: Tensor

    def __init__(self, labels: Sequence[str]) -> None:
        super().__init__()
        #: Whether the labels include every triad.
        self.has_all = set(TRIADS) <= set(labels)
        self.templates = TrebleBassTemplates(TRIADS)
        register(self, "shares", triad_shares(labels))

    @full_precision
    def summed(self, scored: Frames) -> Frames:
        """Sums the probabilities of each triad's labels. ``scored`` holds log-probabilities."""
        weights = relative_exp(zero_padding(scored.values, scored.lengths))
        return _probabilities(scored, weights @ self.shares.to(weights))

    @full_precision
    def matched(self, chroma: Frames) -> Frames:
        """Matches the triads' templates to chroma, which must have zeros on padding."""
        silent = silent_frames(chroma.values, chroma.lengths, _SILENCE)
        scores = with_no_chord(self.templates(chroma.values), silent, has_column=True)
        return _probabilities(chroma, relative_exp(scores))
