"""Rebuild the beat network from synthesised audio.

usage: python -m scripts.training.train_beats DATA_DIR WORK_DIR --fonts FONT...

docs/training.md says what DATA_DIR holds. The recipe is seeded, and WORK_DIR keeps the clips and
the checkpoint, so the same command resumes it. The result is WORK_DIR/beats.npz.
"""

from __future__ import annotations

import torch

from scripts.training.beats import clips
from scripts.training.beats.crops import Clips
from scripts.training.beats.training import train
from scripts.training.chords.clips import LONG, Shard
from scripts.training.loop import Draw
from scripts.training.setup import Setup, in_parallel, set_up, sources_of, write_weights
from torchchord.music.beats.network import BeatNetwork

#: How many shards each kind of clip has.
SHARDS = {"pop": 13, "band": 9, "ballad": 4, "alone": 6, "comper": 4, "pianist": 3}
SHARDS |= {"held_chords": 2, "drummer": 1, "free_time": 2, "no_beat": 2}
STEPS = 10000


def synthesise(setup: Setup, shard: Shard) -> None:
    if not shard.path(setup.work / "beats").exists():
        clips.make_shard(sources_of(setup), shard, setup.work / "beats")
        print(f"made {shard.path(setup.work).name}", flush=True)


def main() -> None:
    setup = set_up(__doc__)
    shards = [Shard(kind, LONG, n) for kind, count in SHARDS.items() for n in range(count)]
    in_parallel(synthesise, setup, zip(shards))
    torch.manual_seed(0)
    network, work = BeatNetwork().to(setup.device), setup.work / "beats"
    synthesised = Clips([shard.path(work) for shard in shards])
    # Each step draws two batches of four crops, so that two threads can take one batch each.
    halves = [Draw(synthesised, 4, 0.5)] * 2
    train(network, halves, STEPS, work / "checkpoint.pt", threads=setup.jobs)
    write_weights(setup, network, "beats")


if __name__ == "__main__":
    main()
