"""Rebuild torchchord/data/scorers.npz: each quality's mean and covariance, and beat transitions.

usage: python -m scripts.training.fit_scorers BILLBOARD_DIR
"""

from __future__ import annotations

import argparse
from pathlib import Path

import torch

from scripts.common import datasets
from torchchord.chords.vocabulary import NAMED, vocabulary_labels
from torchchord.features.pooling import regrid
from torchchord.frames import NOMINAL_BEAT
from torchchord.io.stored.archive import archive_bytes
from torchchord.methods.shipped import FOLDER
from torchchord.scoring import Gaussian
from torchchord.temporal.transitions import transitions_from_pairs
from torchchord.training import frame_targets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("billboard", type=Path)
    songs, _ = datasets.split(datasets.billboard(parser.parse_args().billboard))
    # Billboard's chroma comes without beats, so half seconds stand in for them.
    beats = [regrid(song.frames, NOMINAL_BEAT) for song in songs]
    chroma, arrays = torch.cat([frames.values[0] for frames in beats]), {}
    for name in NAMED:
        labels = vocabulary_labels(name)
        paths = [frame_targets(f, [s.truth], labels)[0] for f, s in zip(beats, songs, strict=True)]
        scorer = Gaussian(name)
        scorer.fit(chroma, torch.cat(paths))
        arrays[f"{name}_mean"] = scorer.means.numpy()
        arrays[f"{name}_covariance"] = scorer.precisions.inverse().numpy()
        if name == "majmin":
            pairs = torch.cat([torch.stack([path[:-1], path[1:]], 1) for path in paths])
            arrays["transitions"] = transitions_from_pairs(
                pairs[(pairs >= 0).all(1)], labels
            ).numpy()
    (FOLDER / "scorers.npz").write_bytes(archive_bytes("scorers", arrays))


if __name__ == "__main__":
    main()
