"""The figures for alignment in docs/accuracy.md.

usage: python -m scripts.benchmarks.alignment FOLDER...

Each song is aligned with its own true chords, and with those of every other song of its folder.
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch

from scripts.common.experiments import percent, table
from torchchord.evaluation import score_song, summarise
from torchchord.io import read_labels
from torchchord.io.labelled import find_labelled
from torchchord.music.charts import aligned
from torchchord.runtime.alignment import POOR_FIT, evidence_of
from torchchord.runtime.settings import Settings


def measure(folder: Path) -> list[object]:
    songs = find_labelled(folder, None, "audio")[0]
    truths = [read_labels(song.labels[0]) for song in songs]
    charts = [[label for label, _ in itertools.groupby(truth.labels)] for truth in truths]
    scores, fits = [], []
    for index, (song, truth) in enumerate(zip(songs, truths, strict=True)):
        evidence, ending = evidence_of(Settings(device="cpu"), song.input.path)
        found = [aligned(evidence, chart, [0], ending.seconds) for chart in charts]
        scores.append(score_song(truth, found[index]))
        fits.append([own.fit for own in found])
    own, others = np.diag(fits), np.array(fits)[~np.eye(len(fits), dtype=bool)]
    best = f"{(own >= np.max(fits, 1)).sum()} of {len(own)}"
    warned = [percent(np.mean(side < POOR_FIT)) for side in (own, others)]
    return [
        folder.name,
        percent(summarise(scores)["majmin"]),
        best,
        f"{own.min():.2f}",
        f"{np.median(others):.2f}",
        *warned,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    torch.set_num_threads(1)
    header = ["set", "majmin", "own chart fits best", "least own fit", "median other fit"]
    header += ["warned of own", "warned of others"]
    table("Alignment", header, map(measure, parser.parse_args().folders))


if __name__ == "__main__":
    main()
