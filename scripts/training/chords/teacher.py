"""The teacher of self-training: several networks that hear a whole recording in several keys."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import torchchord
from scripts.training.audio.score import RATE
from torchchord import Frames, Transcription
from torchchord.core.steps import Wanted
from torchchord.features.nnls import NoteChroma
from torchchord.features.pooling import mean_over
from torchchord.io import read_audio
from torchchord.model.recognizer import smooth
from torchchord.scoring.network.note_network import NoteNetwork, in_pairs
from torchchord.scoring.network.repeats import Repeats, harmony
from torchchord.scoring.network.trunk import ChromaViews, chroma_views
from torchchord.scoring.network.vocabulary_mapping import KNOWN
from torchchord.temporal.step import log_normalised

#: A soft label is (rows, 12 pitch classes) probabilities. These rows follow those of ``KNOWN``, and
#: that of no chord is spread evenly.
NO_CHORD, BASS, TONES = range(len(KNOWN), len(KNOWN) + 3)
#: Semitones by which a recording is sped up. Each speed also puts the frames at other times.
_SHIFTS = (-2, -1, 0, 1, 2)
#: The power of the triads' probabilities, so that the student learns to be surer than its teacher.
_SHARPNESS = 1.5
_PRIOR_WEIGHT = 0.2

_front_end, _recognizer = functools.cache(NoteChroma), functools.cache(torchchord.recognizer)


class Labelled(NamedTuple):
    """A recording, model-labelled."""

    path: Path
    #: (time, rows, 12).
    labels: Tensor
    chords: Transcription


def _rate(shift: int) -> int:
    """At which samples sound so many semitones higher."""
    return round(RATE * 2 ** (shift / 12))


def _heard(network: NoteNetwork, chroma: Tensor, notes: Tensor | None) -> Tensor:
    """(1, time, rows, 12)."""
    parts = network.parts(chroma, None, notes)
    root, no_chord = parts.root.exp().split(12, 2)
    chords = (root[..., None] * parts.quality.exp()).mT
    others = no_chord.expand_as(root) / 12, parts.bass.exp(), parts.tones.sigmoid()
    return torch.cat([chords, torch.stack(others, 2)], 2)


def _with_repeats(triads: Tensor, chroma: Tensor) -> Tensor:
    views = ChromaViews(*(view[:, ::2] for view in chroma_views(chroma, None)))
    shared = Repeats()(harmony(views), in_pairs(triads[:, :, None])[..., 0, :]).flatten(1, 2)
    return shared[:, : triads.shape[1]]


def _mean(networks: Sequence[NoteNetwork], frames: Frames, shift: int, edges: Tensor) -> Tensor:
    """(1, time, rows, 12) between the ``edges``, of frames that are so many semitones too high."""
    heard = torch.stack([_heard(network, frames.values, frames.notes) for network in networks])
    mean = heard.mean(0).roll(-shift, 3).flatten(2)
    return mean_over(mean, frames.edges * (_rate(shift) / RATE), edges).unflatten(2, (-1, 12))


@torch.no_grad()
def label(networks: Sequence[NoteNetwork], path: Path) -> Labelled:
    """The mean over networks and speeds.

    The repeats and the song's chord prior then weigh each triad's family of chords anew.
    """
    samples = read_audio(path, sample_rate=RATE)[0]
    speeds = {shift: _front_end(_rate(shift))(samples[None]) for shift in _SHIFTS}
    plain, model = speeds[0], _recognizer(sample_rate=RATE, prior_weight=_PRIOR_WEIGHT)
    labels = torch.stack([_mean(networks, speeds[k], k, plain.edges) for k in _SHIFTS]).mean(0)
    families = networks[0].merge[[*range(12 * NO_CHORD), *[-1] * 12]]
    chords = labels[:, :, :BASS].flatten(2)
    triads = chords @ families
    logs = log_normalised(_with_repeats(triads, plain.values))
    out = smooth(model.temporal, plain.with_values(logs), Wanted(scores=True))
    chords = chords * (((_SHARPNESS * out.scores).softmax(2) / (triads + 1e-9)) @ families.T)
    labels[:, :, :BASS] = chords.unflatten(2, (BASS, 12))
    return Labelled(path, labels[0].half(), model.transcriptions(out)[0])
