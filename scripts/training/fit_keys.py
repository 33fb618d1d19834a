"""Fit the weights of the key finder, and write them to torchchord/music/key_weights.py.

usage: python -m scripts.training.fit_keys DATA_DIR

DATA_DIR holds billboard/, billboard-tonics.tsv and pop909/.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchchord
from scripts.common import datasets
from scripts.common.experiments import transcribe
from torchchord.io import read_labels
from torchchord.music import key_weights
from torchchord.music.key import as_path, key_features, key_scores

_DECAY = 0.003
_HEAD = '''"""From scripts/training/fit_keys.py. Rows are as in ``key_features``."""

# fmt: off
WEIGHTS = [
'''


def examples(data: Path) -> Iterator[tuple[Tensor, list[int]]]:
    """Features, and the keys that count as right."""
    tonics, no_chroma = datasets.billboard_tonics(data), torch.zeros(1, 12)
    songs = [
        s for s in datasets.split(datasets.billboard(data / "billboard"))[0] if s.name in tonics
    ]
    for song, found in zip(songs, transcribe(torchchord.recognizer(), songs), strict=True):
        tonic = tonics[song.name]
        # Billboard names no mode, so the tonic's own chord does, where it is clear.
        major, minor = key_features(*as_path(song.truth), no_chroma)[0, :2, tonic]
        keys = [tonic] * bool(4 * major >= minor) + [tonic + 12] * bool(4 * minor >= major)
        for profile in (song.frames.values[..., :12].mean(1), no_chroma):
            yield key_features(*as_path(found), profile), keys
    for name, key in datasets.pop909_keys(data / "pop909").items():
        if not datasets.is_left_out_of_pop909(name):
            labels = read_labels(data / "pop909" / f"{name}.lab")
            yield key_features(*as_path(labels), no_chroma), [key.tonic + 12 * key.minor]


def fit(features: Tensor, right: Tensor) -> Tensor:
    weights = torch.zeros(2, *features.shape[1:], requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        scores = key_scores(features, weights).log_softmax(1).masked_fill(~right, -1e4)
        total = _DECAY * weights.square().sum() - scores.logsumexp(1).mean()
        total.backward()
        return total

    optimiser.step(loss)
    return weights.detach()


def source(weights: Tensor) -> str:
    lines = []
    for mode, rows in zip(("major", "minor"), weights.tolist(), strict=True):
        table = [f"        [{', '.join(f'{value:5.2f}' for value in row)}],\n" for row in rows]
        lines += [f"    [  # {mode}\n", *table, "    ],\n"]
    return _HEAD + "".join(lines) + "]\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    torch.set_num_threads(1)
    features, keys = zip(*examples(parser.parse_args().data), strict=True)
    right = torch.tensor([[key in own for key in range(24)] for own in keys])
    Path(key_weights.__file__).write_text(source(fit(torch.cat(features), right)))


if __name__ == "__main__":
    main()
