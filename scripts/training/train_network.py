"""Train the default network on Billboard, synthesised audio and unlabelled recordings.

usage: python -m scripts.training.train_network DATA_DIR WORK_DIR --fonts FONT...

docs/training.md says what DATA_DIR holds. The recipe is seeded, and WORK_DIR keeps the clips and
the checkpoints, so the same command resumes it. The result is WORK_DIR/network.npz.
"""

from __future__ import annotations

import copy
import functools
import pickle
from pathlib import Path

import torch

from scripts.common.datasets import labelled_features
from scripts.training.chords import clips, overdubs, teacher
from scripts.training.chords.clips import LONG, SHORT, Shard
from scripts.training.chords.crops import Crops, Overdubs, Recordings, Renderings
from scripts.training.chords.scores import scores
from scripts.training.chords.training import train
from scripts.training.loop import Draw
from scripts.training.setup import (
    Setup,
    billboard,
    in_parallel,
    real_recordings,
    set_up,
    sources_of,
    write_weights,
)
from torchchord.io.atomic import write_whole
from torchchord.scoring import NoteNetwork

#: By the size of its clips: how many shards each kind has.
SHARDS = {
    LONG: {"pop": 24, "solo": 4, "jazz": 3, "band": 8, "pianist": 7, "guitarist": 4, "study": 5}
    | {"lied": 6, "rock": 1, "no_chord": 1, "oscillators": 1},
    SHORT: {"one_chord": 14, "two_chords": 5, "no_chord": 6, "study": 2, "oscillators": 6},
}
OVERDUBS = [Shard("overdub", LONG, number) for number in range(12)]
#: The steps of the supervised stage and of self-training. Each ends at a learning rate of zero.
STEPS = (6000, 6000)
#: The share of the supervised stage's weights in the result. A mean suits more kinds of music.
_SUPERVISED_SHARE = 0.25
#: The clips have far more time without a chord than music has, so the logit of ``N`` is lowered.
_NO_CHORD_OFFSET = -1.0


def shards_of(size: int) -> list[Shard]:
    return [Shard(kind, size, n) for kind, count in SHARDS[size].items() for n in range(count)]


def synthesise(setup: Setup, shard: Shard) -> None:
    if not shard.path(setup.work).exists():
        clips.make_shard(sources_of(setup), shard, setup.work)
        print(f"made {shard.path(setup.work).name}", flush=True)


def labelled_draws(setup: Setup) -> list[Draw[Crops]]:
    in_parallel(synthesise, setup, zip([*shards_of(LONG), *shards_of(SHORT)]))
    long, short = (Renderings([s.path(setup.work) for s in shards_of(size)]) for size in SHARDS)
    real = Recordings(billboard(setup)[0])
    return [Draw(long, 6, 0.3), Draw(long, 6, 0.3), Draw(real, 5, 0.3), Draw(short, 10, 0.1)]


def labels_path(setup: Setup, index: int) -> Path:
    return setup.work / f"labels-{index}.pickle"


def teach(setup: Setup, weights: dict[str, torch.Tensor], index: int) -> None:
    if not (path := labels_path(setup, index)).exists():
        network = NoteNetwork()
        network.load_state_dict(weights)
        write_whole(path, pickle.dumps(teacher.label(network, real_recordings(setup)[index])))


@functools.cache
def model_labelled(setup: Setup) -> list[teacher.Labelled]:
    paths = (labels_path(setup, index) for index in range(len(real_recordings(setup))))
    return [pickle.loads(path.read_bytes()) for path in paths]


def overdub(setup: Setup, shard: Shard) -> None:
    if not shard.path(setup.work).exists():
        overdubs.make_shard(sources_of(setup), model_labelled(setup), shard, setup.work)
        print(f"made {shard.path(setup.work).name}", flush=True)


def model_labelled_draw(setup: Setup, network: NoteNetwork) -> Draw[Crops]:
    weights = {name: values.cpu() for name, values in network.state_dict().items()}
    in_parallel(teach, setup, ((weights, n) for n in range(len(real_recordings(setup)))))
    in_parallel(overdub, setup, zip(OVERDUBS))
    labels = torch.cat([recording.labels for recording in model_labelled(setup)])
    return Draw(Overdubs([shard.path(setup.work) for shard in OVERDUBS], labels), 5, 0.4)


@torch.no_grad()
def finish(network: NoteNetwork, supervised: NoteNetwork) -> None:
    for weights, earlier in zip(network.parameters(), supervised.parameters(), strict=True):
        weights.lerp_(earlier, _SUPERVISED_SHARE)
    network.exit.bias[-2:] += _NO_CHORD_OFFSET  # There is one output for each frame of a pair.


def main() -> None:
    setup = set_up(__doc__, scores=True)
    sets = {folder.name: labelled_features(folder) for folder in setup.score}
    sets["billboard"] = billboard(setup)[1]
    draws = labelled_draws(setup)
    torch.manual_seed(0)
    network = NoteNetwork().to(setup.device)
    score = functools.partial(scores, network, sets)
    run = functools.partial(train, network, threads=setup.jobs, score=score)
    run(draws, STEPS[0], setup.work / "stage-1.pt")
    supervised = copy.deepcopy(network)
    draws.insert(2, model_labelled_draw(setup, network))
    run(draws, STEPS[1], setup.work / "stage-2.pt", lr_scale=0.5)
    finish(network, supervised)
    print("result:", score())
    write_weights(setup, network, "network")


if __name__ == "__main__":
    main()
