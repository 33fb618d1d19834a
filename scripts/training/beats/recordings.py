"""Real music, model-labelled with the beats that the tracker finds in each whole piece."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchchord
from scripts.training.audio.score import RATE
from scripts.training.beats.clips import FRAMES, beat_table, heard, save_shard
from torchchord import Frames
from torchchord.io import read_audio
from torchchord.music.beats.hmm import places_of
from torchchord.music.beats.inputs import beat_inputs
from torchchord.music.beats.network import METRES, BeatNetwork
from torchchord.music.beats.tracker import BeatTracker

#: A clip is kept if its beats have this mean probability, and their gaps differ by at most this.
_SURE, _UNEVEN = 0.35, 0.2


def _clips(
    tracker: BeatTracker, power: Tensor, harmony: Tensor, hop: float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    steps = Frames.from_hop(beat_inputs(power[None].float(), harmony[None].float()), hop=hop)
    activations = tracker.network(steps.values, steps.lengths)
    states, size = tracker(activations, steps)[0].numpy(), 4 * FRAMES
    beats = np.flatnonzero(states >= 0)
    kinds, places = np.array(places_of(METRES))[states[beats]].T
    # A beat lies between steps, where its neighbours' activations say.
    near = (
        activations.beat[0]
        .sigmoid()
        .numpy()[(beats[:, None] + [-1, 0, 1]).clip(0, len(states) - 1)]
    )
    times = beats + (near[:, 2] - near[:, 0]) / (near.sum(1) + 1e-3)
    for first in range(0, len(states) - size, size):
        own = np.flatnonzero((beats[:-1] > first - 60) & (beats[:-1] < first + size + 60))
        gaps = times[own + 1] - times[own]
        if (
            gaps.sum() > size
            and np.ptp(gaps) < _UNEVEN * gaps.mean() + 1
            and near[own, 1].mean() > _SURE
        ):
            counted = np.diff(places[own]) % METRES[kinds[own[0]]] == 1
            firsts = places[own] == 0 if counted.all() else np.full(len(own), -1)
            table = beat_table(times[own] - first, times[own + 1] - first, firsts, kinds[own])
            yield power[first : first + size], harmony[first : first + size], table


@torch.no_grad()
def label_recordings(network: BeatNetwork, paths: list[Path], shard: Path) -> None:
    model, tracker, clips = torchchord.recognizer(sample_rate=RATE), BeatTracker(), []
    tracker.network = network
    for path in paths:
        clips += _clips(tracker, *heard(model, read_audio(path, sample_rate=RATE)[0].numpy()))
    print(f"kept {len(clips)} clips of {len(paths)} recordings", flush=True)
    save_shard(shard, clips)
