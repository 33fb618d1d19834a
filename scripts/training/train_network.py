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

import torch

from scripts.training import clips, overdubs, teacher
from scripts.training.crops import Overdubs, Recordings, Renderings
from scripts.training.loop import trained_weights
from scripts.training.network_training import DataSource, train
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

#: Shards of synthesised clips by their length, and of real ones.
SHARDS, OVERDUBS = {clips.LONG: 48, clips.SHORT: 32}, 16
#: Of each stage, which ends with a learning rate of zero.
STEPS = {1: 6000, 2: 10000, 3: 8000}
#: Of each stage. Its branches start from the mean of the last stage's, and draw different crops.
BRANCHES = {1: 1, 2: 2, 3: 2}
#: The shipped weights are this mean of the last two stages'. A mean suits more kinds of music.
SHARES = {2: 1 / 3, 3: 2 / 3}


def checkpoint(setup: Setup, stage: int, branch: int) -> Path:
    return setup.work / f"stage-{stage}-{branch}.pt"


def network_after(setup: Setup, stage: int, branch: int | None = None) -> NoteNetwork:
    """That of one branch, or with the mean of all their weights."""
    branches = range(BRANCHES[stage]) if branch is None else [branch]
    ends = [trained_weights(checkpoint(setup, stage, branch)) for branch in branches]
    network = NoteNetwork()
    network.load_state_dict({name: sum(end[name] for end in ends) / len(ends) for name in ends[0]})
    return network


def synthesise(setup: Setup, size: int, index: int) -> None:
    if not clips.shard_path(setup.work, size, index).exists():
        clips.make_shard(sources_of(setup), setup.work, size, index)
        print(f"made shard {index + 1} of {SHARDS[size]} of clips of {size} frames", flush=True)


def labels_path(setup: Setup, index: int) -> Path:
    return setup.work / f"labels-{index}.pickle"


@functools.cache
def teachers(setup: Setup) -> list[NoteNetwork]:
    return [network_after(setup, 2, branch) for branch in range(BRANCHES[2])]


def teach(setup: Setup, index: int) -> None:
    """The second stage's branches label a real recording."""
    if not labels_path(setup, index).exists():
        labelled = teacher.label(teachers(setup), real_recordings(setup)[index])
        write_whole(labels_path(setup, index), pickle.dumps(labelled))


@functools.cache
def model_labelled(setup: Setup) -> list[teacher.Labelled]:
    paths = (labels_path(setup, index) for index in range(len(real_recordings(setup))))
    return [pickle.loads(path.read_bytes()) for path in paths]


def overdub(setup: Setup, index: int) -> None:
    if not overdubs.shard_path(setup.work, index).exists():
        overdubs.make_shard(sources_of(setup), model_labelled(setup), setup.work, index)
        print(f"made shard {index + 1} of {OVERDUBS} of real clips", flush=True)


def data_of(setup: Setup, stage: int) -> list[DataSource]:
    """First the reader learns notes. Then Billboard's guessed ones teach how far to trust them."""
    shards, guessed = (14, 0.0) if stage == 1 else (None, 0.55)
    long, short = (
        [clips.shard_path(setup.work, size, index) for index in range(count)][:shards]
        for size, count in SHARDS.items()
    )
    sources: list[DataSource] = [
        (Recordings(billboard(setup), guessed), 8, 0.55),
        (Renderings(long, hidden=0.15), 7, 0.44),
        (Renderings(short, hidden=0.1), 8, 0.06),
    ]
    if stage < 3:
        return sources
    labels = torch.cat([recording.labels for recording in model_labelled(setup)])
    real = [overdubs.shard_path(setup.work, index) for index in range(OVERDUBS)]
    return [*sources, (Overdubs(real, labels, hidden=0.2), 5, 0.45)]


def train_branch(setup: Setup, stage: int, branch: int) -> None:
    torch.set_flush_denormal(True)
    torch.manual_seed(10 * (stage - 1) + branch)
    network = NoteNetwork() if stage == 1 else network_after(setup, stage - 1)
    lr_scale, doubt = {1: (1.0, 0.0), 2: (0.6, 0.5), 3: (0.3, 0.5)}[stage]
    path, sources = checkpoint(setup, stage, branch), data_of(setup, stage)
    train(network, sources, STEPS[stage], path, lr_scale=lr_scale, doubt=doubt)


def train_stage(setup: Setup, stage: int) -> None:
    in_parallel(train_branch, setup, itertools.product([stage], range(BRANCHES[stage])))


def ship(setup: Setup) -> None:
    ends = {stage: network_after(setup, stage).state_dict() for stage in SHARES}
    arrays = {
        name: sum(share * ends[stage][name] for stage, share in SHARES.items()).numpy()
        for name in ends[3]
    }
    write_whole(FOLDER / "network.npz", archive_bytes("network", arrays))


def main() -> None:
    setup = set_up(__doc__)
    billboard(setup)  # once, before each process would read it
    shards = [(size, index) for size, count in SHARDS.items() for index in range(count)]
    in_parallel(synthesise, setup, shards)
    train_stage(setup, 1)
    train_stage(setup, 2)
    in_parallel(teach, setup, zip(range(len(real_recordings(setup)))))
    in_parallel(overdub, setup, zip(range(OVERDUBS)))
    train_stage(setup, 3)
    ship(setup)


if __name__ == "__main__":
    main()
