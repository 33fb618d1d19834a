"""Rebuild the beat network from synthesised audio and unlabelled recordings.

usage: python -m scripts.training.train_beats DATA_DIR WORK_DIR --fonts FONT...

docs/training.md says what DATA_DIR holds. The recipe is seeded, and WORK_DIR keeps the clips and
the checkpoints, so the same command resumes it. The result is WORK_DIR/beats.npz.
"""

from __future__ import annotations

import copy

import torch

from scripts.training.beats import clips
from scripts.training.beats.crops import Clips
from scripts.training.beats.recordings import label_recordings
from scripts.training.beats.training import train
from scripts.training.loop import Draw
from scripts.training.setup import (
    Setup,
    in_parallel,
    real_recordings,
    set_up,
    sources_of,
    write_weights,
)
from torchchord.music.beats.network import BeatNetwork

SHARDS, FIRST_STAGE_SHARDS = 47, 28
#: Of the two stages. Each ends with a learning rate of zero.
STEPS = (8000, 9000)


def synthesise(setup: Setup, index: int) -> None:
    if not clips.shard_path(setup.work, index).exists():
        clips.make_shard(sources_of(setup), setup.work, index)
        print(f"made shard {index + 1} of {SHARDS}", flush=True)


def main() -> None:
    setup = set_up(__doc__)
    in_parallel(synthesise, setup, zip(range(SHARDS)))
    torch.manual_seed(0)
    network, work = BeatNetwork().to(setup.device), setup.work
    shards = [clips.shard_path(work, index) for index in range(SHARDS)]
    first = [Draw(Clips(shards[:FIRST_STAGE_SHARDS]), 4, 0.5)] * 2
    train(network, first, STEPS[0], work / "beats-stage-1.pt", threads=setup.jobs)
    if not (real := work / "beats-recordings.pt").exists():
        label_recordings(copy.deepcopy(network).cpu(), real_recordings(setup), real)
    second = [Draw(Clips(shards), 7, 0.88), Draw(Clips([real]), 1, 0.12)]
    train(network, second, STEPS[1], work / "beats-stage-2.pt", lr_scale=0.5, threads=setup.jobs)
    write_weights(setup, network, "beats")


if __name__ == "__main__":
    main()
