"""Rebuild the default network from Billboard, synthesised audio and unlabelled recordings.

usage: python -m scripts.training.train_network DATA_DIR WORK_DIR --fonts FONT...

DATA_DIR holds billboard, pop909, drums, notes and recordings. It is seeded, and WORK_DIR keeps the
clips and the checkpoints: run again to resume. It needs ``pip install --no-deps tinysoundfont``.
"""

from __future__ import annotations

import functools
import itertools
import pickle
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from scripts.training import clips, overdubs, teacher
from scripts.training.crops import Overdubs, Recordings, Renderings
from scripts.training.loop import trained_weights
from scripts.training.network_training import LAST_WEIGHT, DataSource, train
from scripts.training.setup import (
    Setup,
    billboard,
    in_parallel,
    real_recordings,
    set_up,
    sources_of,
)
from torchchord.io.atomic import write_whole
from torchchord.io.stored.archive import archive_bytes
from torchchord.methods.shipped import FOLDER
from torchchord.scoring.network.note_network import NoteNetwork

Weights = dict[str, Tensor]


class Stage(NamedTuple):
    """Training that starts from the last stage's weights, and ends with a learning rate of zero."""

    steps: int
    lr_scale: float
    #: The shards of long and of short synthesised clips, and of real ones. A number is also a seed.
    long: range
    short: range
    real: range = range(0)
    #: Each draws other crops, and their weights are averaged.
    branches: int = 2
    #: The share of the last stage's weights in the result. A mean suits more kinds of music.
    kept: float = 0.0
    #: As for ``Recordings``, ``chord_loss`` and ``soft_loss``.
    guessed: float = 0.55
    doubt: float = 0.5
    soft_last_weight: float = LAST_WEIGHT


#: First the reader learns notes. Then Billboard's guessed ones teach how far to trust them.
STAGES = {
    1: Stage(6000, 1.0, range(14), range(14), branches=1, guessed=0.0, doubt=0.0),
    2: Stage(10000, 0.6, range(48), range(32)),
    3: Stage(8000, 0.3, range(48), range(32), range(16), kept=1 / 3, soft_last_weight=1.0),
    4: Stage(9000, 0.4, range(48, 96), range(32, 56), range(16, 32)),
}


def checkpoint(setup: Setup, stage: int, branch: int) -> Path:
    return setup.work / f"stage-{stage}-{branch}.pt"


def ends_of(setup: Setup, stage: int) -> list[Weights]:
    return [trained_weights(checkpoint(setup, stage, n)) for n in range(STAGES[stage].branches)]


def weights_after(setup: Setup, stage: int) -> Weights:
    ends, kept = ends_of(setup, stage), STAGES[stage].kept
    mean = {name: torch.stack([end[name] for end in ends]).mean(0) for name in ends[0]}
    start = weights_after(setup, stage - 1) if kept else mean
    return {name: mean[name].lerp(start[name], kept) for name in mean}


def network_with(weights: Weights) -> NoteNetwork:
    network = NoteNetwork()
    network.load_state_dict(weights)
    return network


def synthesised(stage: int) -> dict[int, range]:
    return {clips.LONG: STAGES[stage].long, clips.SHORT: STAGES[stage].short}


def synthesise(setup: Setup, size: int, index: int) -> None:
    if not clips.shard_path(setup.work, size, index).exists():
        clips.make_shard(sources_of(setup), setup.work, size, index)
        print(f"made shard {index} of clips of {size} frames", flush=True)


def labels_path(setup: Setup, stage: int, index: int) -> Path:
    return setup.work / f"labels-{stage}-{index}.pickle"


@functools.cache
def teachers(setup: Setup, stage: int) -> list[NoteNetwork]:
    """The first teacher is two branches. Each student is then the next teacher."""
    last = stage - 1
    weights = [weights_after(setup, last)] if STAGES[last].real else ends_of(setup, last)
    return [*map(network_with, weights)]


def teach(setup: Setup, stage: int, index: int) -> None:
    if not (path := labels_path(setup, stage, index)).exists():
        labelled = teacher.label(teachers(setup, stage), real_recordings(setup)[index])
        write_whole(path, pickle.dumps(labelled))


@functools.cache
def model_labelled(setup: Setup, stage: int) -> list[teacher.Labelled]:
    paths = (labels_path(setup, stage, index) for index in range(len(real_recordings(setup))))
    return [pickle.loads(path.read_bytes()) for path in paths]


def overdub(setup: Setup, stage: int, index: int) -> None:
    if not overdubs.shard_path(setup.work, index).exists():
        overdubs.make_shard(sources_of(setup), model_labelled(setup, stage), setup.work, index)
        print(f"made shard {index} of real clips", flush=True)


def make_clips(setup: Setup, stage: int) -> None:
    shards = [(size, index) for size, indices in synthesised(stage).items() for index in indices]
    in_parallel(synthesise, setup, shards)
    if real := STAGES[stage].real:
        in_parallel(teach, setup, itertools.product([stage], range(len(real_recordings(setup)))))
        in_parallel(overdub, setup, itertools.product([stage], real))


def data_of(setup: Setup, stage: int) -> list[DataSource]:
    long, short = (
        [clips.shard_path(setup.work, size, index) for index in indices]
        for size, indices in synthesised(stage).items()
    )
    sources: list[DataSource] = [
        (Recordings(billboard(setup), STAGES[stage].guessed), 8, 0.55),
        (Renderings(long, hidden=0.15), 7, 0.44),
        (Renderings(short, hidden=0.1), 8, 0.06),
    ]
    if real := [overdubs.shard_path(setup.work, index) for index in STAGES[stage].real]:
        labels = torch.cat([recording.labels for recording in model_labelled(setup, stage)])
        sources.append((Overdubs(real, labels, hidden=0.2), 5, 0.45))
    return sources


def train_branch(setup: Setup, stage: int, branch: int) -> None:
    torch.set_flush_denormal(True)
    torch.manual_seed(10 * (stage - 1) + branch)
    network = NoteNetwork() if stage == 1 else network_with(weights_after(setup, stage - 1))
    path, sources, plan = checkpoint(setup, stage, branch), data_of(setup, stage), STAGES[stage]
    train(
        network,
        sources,
        plan.steps,
        path,
        lr_scale=plan.lr_scale,
        doubt=plan.doubt,
        soft_last_weight=plan.soft_last_weight,
    )


def ship(setup: Setup) -> None:
    arrays = {name: values.numpy() for name, values in weights_after(setup, max(STAGES)).items()}
    write_whole(FOLDER / "network.npz", archive_bytes("network", arrays))


def main() -> None:
    setup = set_up(__doc__)
    billboard(setup)  # once, before each process would read it
    for stage, plan in STAGES.items():
        make_clips(setup, stage)
        in_parallel(train_branch, setup, itertools.product([stage], range(plan.branches)))
    ship(setup)


if __name__ == "__main__":
    main()
