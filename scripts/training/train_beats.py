"""Rebuild the beat network from synthesised audio and unlabelled recordings.

usage: python -m scripts.training.train_beats DATA_DIR WORK_DIR --fonts FONT...

DATA_DIR holds billboard, pop909, drums, notes and recordings. It is seeded, and WORK_DIR keeps the
clips and the checkpoints: run again to resume. It needs ``pip install --no-deps tinysoundfont``.
"""

from __future__ import annotations

import torch

from scripts.training.beats import clips
from scripts.training.beats.crops import Clips
from scripts.training.beats.recordings import label_recordings
from scripts.training.beats.training import train
from scripts.training.setup import Setup, in_parallel, real_recordings, set_up, sources_of
from torchchord.io.atomic import write_whole
from torchchord.io.stored.archive import archive_bytes
from torchchord.model.methods.method import SHIPPED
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
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    network, work = BeatNetwork(), setup.work
    shards = [clips.shard_path(work, index) for index in range(SHARDS)]
    train(
        network,
        [(Clips(shards[:FIRST_STAGE_SHARDS]), 8, 1.0)],
        STEPS[0],
        work / "beats-stage-1.pt",
    )
    if not (real := work / "beats-recordings.pt").exists():
        label_recordings(network, real_recordings(setup), real)
    torch.manual_seed(1)
    sources = [(Clips(shards), 7, 0.88), (Clips([real]), 1, 0.12)]
    train(network, sources, STEPS[1], work / "beats-stage-2.pt", lr_scale=0.5)
    arrays = {name: weights.numpy() for name, weights in network.state_dict().items()}
    write_whole(SHIPPED / "beats.npz", archive_bytes("beats", arrays))


if __name__ == "__main__":
    main()
