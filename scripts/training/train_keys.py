"""Rebuild the key finder from Billboard, POP909's labels and generated loops of chords.

usage: python -m scripts.training.train_keys DATA_DIR

DATA_DIR holds billboard, billboard-charts and pop909. The recipe is seeded, and its result replaces
the package's keys.npz. The key finder reads the default network's output, so run this again
whenever that network changes.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

import torchchord
from scripts.common import datasets
from scripts.training.keys import songs
from scripts.training.keys.training import Source, examples, train
from torchchord.io.atomic import write_whole
from torchchord.io.stored.archive import archive_bytes
from torchchord.model.methods.method import SHIPPED
from torchchord.music.key import KeyFinder

#: The excerpts of Billboard, of POP909 and of the generated songs.
EXCERPTS = (20_000, 12_000, 12_000)
GENERATED, STEPS = 4000, 2000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data, rng = parser.parse_args().data, np.random.default_rng(0)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    model, charts = torchchord.recognizer().requires_grad_(False), data / "billboard-charts"
    billboard = datasets.split(datasets.billboard(data / "billboard"))[0]
    sources = (
        [songs.billboard_song(song, charts / f"{song.name}.txt", model) for song in billboard],
        list(songs.pop909(data / "pop909")),
        [songs.synthetic(rng) for _ in range(GENERATED)],
    )
    drawn = [examples(Source(own), n, rng) for own, n in zip(sources, EXCERPTS, strict=True)]
    finder = KeyFinder()
    train(finder, *map(torch.cat, zip(*drawn, strict=True)), STEPS)
    arrays = {name: weights.numpy() for name, weights in finder.state_dict().items()}
    write_whole(SHIPPED / "keys.npz", archive_bytes("keys", arrays))


if __name__ == "__main__":
    main()
