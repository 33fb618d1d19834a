"""The teacher of self-training: a network that hears each recording whole, with its repeats."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchchord
from scripts.training.audio.score import RATE
from torchchord import Transcription
from torchchord.io import read_audio
from torchchord.scoring.network.note_network import NoteNetwork
from torchchord.scoring.network.vocabulary_mapping import KNOWN

#: A soft label is (rows, 12 pitch classes) probabilities. These three rows come after the rows of
#: ``KNOWN``. The probability of no chord is spread evenly over its row.
NO_CHORD, BASS, TONES = range(len(KNOWN), len(KNOWN) + 3)
#: The triads' probabilities are raised to this power, so the student gets surer than its teacher.
_SHARPNESS = 1.5
#: The power of the recording's own chord probabilities, which only a whole piece can give.
_PRIOR_WEIGHT = 0.2

_recognizer = functools.cache(torchchord.recognizer)


class Labelled(NamedTuple):
    """A recording, model-labelled."""

    path: Path
    #: (time, rows, 12).
    labels: Tensor
    chords: Transcription


@torch.no_grad()
def label(network: NoteNetwork, path: Path) -> Labelled:
    """The network's soft labels for each frame of a recording.

    The chords of each triad are rescaled to the triad's probability in the recogniser's scores,
    because those also use the passages that repeat and the chords that the piece favours.
    """
    model = _recognizer(sample_rate=RATE, prior_weight=_PRIOR_WEIGHT)
    model.scorer = network
    frames = model.features(read_audio(path, sample_rate=RATE)[0][None])
    parts = network.parts(frames.values, None, frames.notes)
    root, no_chord = parts.root[0].exp().split(12, 1)
    known = (root[..., None] * parts.quality[0].exp()).mT
    chords = torch.cat([known.flatten(1), no_chord.expand_as(root) / 12], 1)
    families = network.merge[[*range(12 * NO_CHORD), *[-1] * 12]]
    out = model.decode(frames)
    triads = (_SHARPNESS * out.scores[0]).softmax(1)
    chords = chords * ((triads / (chords @ families + 1e-9)) @ families.T)
    labels = torch.cat([chords, parts.bass[0].exp(), parts.tones[0].sigmoid()], 1)
    return Labelled(path, labels.unflatten(1, (-1, 12)).half(), model.transcriptions(out)[0])
