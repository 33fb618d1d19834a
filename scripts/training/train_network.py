"""Rebuild torchchord/data/network.npz from Billboard and synthesised audio. Seeded and resumable.

usage: python -m scripts.training.train_network BILLBOARD_DIR WORK_DIR

WORK_DIR keeps the synthesised features and the checkpoint; run again to resume.
"""

from __future__ import annotations

import argparse
import pickle
from pathlib import Path

import torch

from scripts.common import datasets
from scripts.training import synthetic
from scripts.training.network_training import Pool, train
from torchchord.engine.allocator import keep_freed_memory
from torchchord.io.atomic import write_whole
from torchchord.io.stored.archive import archive_bytes
from torchchord.methods.shipped import FOLDER
from torchchord.scoring import ChordNetwork

SHARDS, CLIPS_PER_SHARD = 4, 1000
STEPS = 7000
#: Crops per step, of Billboard and of synthesised audio.
REAL, SYNTHETIC = 7, 5


def shard(songs: list[datasets.Song], index: int, work: Path) -> list[datasets.Song]:
    path = work / f"synthetic{index}.pickle"
    if not path.exists():
        print(f"synthesising shard {index + 1} of {SHARDS}", flush=True)
        seeds = range(index * CLIPS_PER_SHARD, (index + 1) * CLIPS_PER_SHARD)
        write_whole(
            path, pickle.dumps(synthetic.synthesise(songs, seeds, slow=index == SHARDS - 1))
        )
    return pickle.loads(path.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("billboard", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # sums in a fixed order, so that a run can be repeated
    keep_freed_memory()
    songs, _ = datasets.split(datasets.billboard(arguments.billboard))
    made = [song for index in range(SHARDS) for song in shard(songs, index, arguments.work)]
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    network = ChordNetwork("full")
    pools = [(Pool(songs), REAL), (Pool(made), SYNTHETIC)]
    train(network, pools, STEPS, arguments.work / "checkpoint.pt")
    arrays = {name: weights.numpy() for name, weights in network.state_dict().items()}
    write_whole(FOLDER / "network.npz", archive_bytes("network", arrays))


if __name__ == "__main__":
    main()
