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
from scripts.training.clips import LONG, SHORT, STEADY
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
from torchchord.model.methods.method import SHIPPED
from torchchord.scoring.network.note_network import NoteNetwork

Weights = dict[str, Tensor]


class Stage(NamedTuple):
    """Training that starts from the last stage's weights, and ends with a learning rate of zero."""

    steps: int
    lr_scale: float
    #: The shards of synthesised clips by their size. A shard's number is also its seed.
    shards: dict[int, range]
    #: The stage whose weights label the real recordings, if those are heard.
    teacher: int | None = None
    #: Each draws other crops, and their weights are averaged.
    branches: int = 2
    #: The share of the last stage's weights in the result. A mean suits more kinds of music.
    kept: float = 0.0
    #: As for ``Recordings``, ``chord_loss`` and ``soft_loss``.
    guessed: float = 0.55
    doubt: float = 0.5
    soft_last_weight: float = LAST_WEIGHT


_FIRST, _SECOND = {LONG: range(48), SHORT: range(32)}, {LONG: range(48, 96), SHORT: range(32, 56)}
#: First the reader learns notes. Then Billboard's guessed ones teach how far to trust them.
STAGES = {
    1: Stage(6000, 1.0, {LONG: range(14), SHORT: range(14)}, branches=1, guessed=0.0, doubt=0.0),
    2: Stage(10000, 0.6, _FIRST),
    3: Stage(8000, 0.3, _FIRST, teacher=2, kept=1 / 3, soft_last_weight=1.0),
    4: Stage(9000, 0.4, _SECOND, teacher=3),
    5: Stage(500, 0.06, _SECOND | {STEADY: range(6)}, teacher=3),
}
#: The shards of real clips, by their teacher.
OVERDUBS = {2: range(16), 3: range(16, 32)}
#: By their size: the share of clips whose notes are hidden, the crops a step, and their weight.
DRAWS = {LONG: (0.15, 7, 0.44), SHORT: (0.1, 8, 0.06), STEADY: (0.1, 6, 0.05)}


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


def synthesise(setup: Setup, size: int, index: int) -> None:
    if not clips.shard_path(setup.work, size, index).exists():
        clips.make_shard(sources_of(setup), setup.work, size, index)
        print(f"made shard {index} of clips of {size} frames", flush=True)


def labels_path(setup: Setup, stage: int, index: int) -> Path:
    return setup.work / f"labels-{stage}-{index}.pickle"


@functools.cache
def teachers(setup: Setup, stage: int) -> list[NoteNetwork]:
    """A stage's branches or, if it was a student itself, its result."""
    weights = [weights_after(setup, stage)] if STAGES[stage].teacher else ends_of(setup, stage)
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


def make_clips(setup: Setup, plan: Stage) -> None:
    shards = [(size, index) for size, indices in plan.shards.items() for index in indices]
    in_parallel(synthesise, setup, shards)
    if stage := plan.teacher:
        in_parallel(teach, setup, itertools.product([stage], range(len(real_recordings(setup)))))
        in_parallel(overdub, setup, itertools.product([stage], OVERDUBS[stage]))


def data_of(setup: Setup, plan: Stage) -> list[DataSource]:
    sources: list[DataSource] = [(Recordings(billboard(setup), plan.guessed), 8, 0.55)]
    for size, indices in plan.shards.items():
        hidden, count, weight = DRAWS[size]
        paths = [clips.shard_path(setup.work, size, index) for index in indices]
        sources.append((Renderings(paths, hidden), count, weight))
    if stage := plan.teacher:
        labels = torch.cat([recording.labels for recording in model_labelled(setup, stage)])
        paths = [overdubs.shard_path(setup.work, index) for index in OVERDUBS[stage]]
        sources.append((Overdubs(paths, labels, hidden=0.2), 5, 0.45))
    return sources


def train_branch(setup: Setup, stage: int, branch: int) -> None:
    torch.set_flush_denormal(True)
    torch.manual_seed(10 * (stage - 1) + branch)
    network = NoteNetwork() if stage == 1 else network_with(weights_after(setup, stage - 1))
    plan = STAGES[stage]
    train(
        network,
        data_of(setup, plan),
        plan.steps,
        checkpoint(setup, stage, branch),
        lr_scale=plan.lr_scale,
        doubt=plan.doubt,
        soft_last_weight=plan.soft_last_weight,
    )


def ship(setup: Setup) -> None:
    arrays = {name: values.numpy() for name, values in weights_after(setup, max(STAGES)).items()}
    write_whole(SHIPPED / "network.npz", archive_bytes("network", arrays))


def main() -> None:
    setup = set_up(__doc__)
    billboard(setup)  # once, before each process would read it
    for stage, plan in STAGES.items():
        make_clips(setup, plan)
        in_parallel(train_branch, setup, itertools.product([stage], range(plan.branches)))
    ship(setup)


if __name__ == "__main__":
    main()
