"""How a network in training does on labelled songs."""

from __future__ import annotations

import torchchord
from scripts.common.datasets import Song
from scripts.common.experiments import percent, scored, transcribe
from torchchord.evaluation.metrics import summarise
from torchchord.scoring import NoteNetwork

#: By vocabulary: the metrics that it is scored with.
_METRICS = {"majmin": ("majmin", "seg"), "sevenths": ("sevenths",)}


def scores(network: NoteNetwork, sets: dict[str, list[Song]]) -> str:
    """One line with the scores on each set, when the default method has this network's weights."""
    figures: dict[str, list[str]] = {name: [] for name in sets}
    for vocabulary, metrics in _METRICS.items():
        model = torchchord.recognizer(vocabulary=vocabulary)
        model.scorer.load_state_dict(network.state_dict())
        for name, songs in sets.items():
            means = summarise(scored(songs, transcribe(model, songs)))
            figures[name] += [f"{metric} {percent(means[metric])}" for metric in metrics]
    return " ".join(f"| {name}: {', '.join(own)}" for name, own in figures.items())
