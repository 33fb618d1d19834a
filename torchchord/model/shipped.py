"""The parameters that come with the package, made by the programs in scripts/training."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.chords.labels import QUALITIES
from torchchord.chords.vocabulary import NAMED, chords_of
from torchchord.core.errors import UsageError
from torchchord.core.initialisation import own_generator
from torchchord.core.tensors import register
from torchchord.io.stored.archive import read_archive
from torchchord.model.methods.method import SHIPPED
from torchchord.music.beats.tracker import BeatTracker
from torchchord.music.key import KeyFinder
from torchchord.scoring.fitted import DotProduct, FittedScorer, Gaussian, Mahalanobis, NaiveBayes
from torchchord.scoring.network.trunk import Trunk


@functools.cache
def _arrays(name: str) -> dict[str, np.ndarray]:
    return read_archive(SHIPPED / f"{name}.npz", name)


def _load_moments(scorer: FittedScorer) -> FittedScorer:
    """Fit ``scorer`` from the means and covariances of the smallest vocabulary that covers it."""
    known = list(QUALITIES.values())
    rows = []
    for label, chord in zip(on_c := scorer.transposer.on_c(), chords_of(on_c), strict=True):
        if chord.tones not in known:
            raise UsageError(
                f"the trained scorers do not know {label[2:]}; they know {', '.join(QUALITIES)}"
            )
        rows.append(known.index(chord.tones))
    table = next(name for name, count in NAMED.items() if max(rows) < count)
    means, covariances = (_arrays("scorers")[f"{table}_{part}"] for part in ("mean", "covariance"))
    for index, row in enumerate(rows):
        scorer.set_moments(index, torch.tensor(means[row]), torch.tensor(covariances[row]))
    return scorer


def classifier(name: str, labels: tuple[str, ...]) -> FittedScorer:
    """One of ``options.SCORERS``. The dot product keeps its binary templates."""
    if name == "dot":
        return DotProduct(labels)
    kinds = {"mahalanobis": Mahalanobis, "naive-bayes": NaiveBayes, "gaussian": Gaussian}
    return _load_moments(kinds[name](labels))


def beat_transitions() -> Tensor:
    return torch.tensor(_arrays("scorers")["transitions"])


def untrained(kind: Callable[..., Trunk], labels: tuple[str, ...], **size: Any) -> Trunk:
    # Building a recogniser should not move the user's random numbers.
    with own_generator():
        return kind(labels, **size)


@torch.no_grad()
def load_network(network: Trunk) -> None:
    """Load the shipped weights. A wider network's extra channels start with no effect."""
    for name, weights in network.state_dict().items():
        shipped = torch.tensor(_arrays("network")[name])
        outputs, inputs = shipped.shape[-2:]
        weights[..., :outputs, :] = torch.nn.functional.pad(
            shipped, (0, weights.shape[-1] - inputs)
        )


def _as_constants(network: nn.Module, name: str) -> None:
    """Give a network its shipped weights as constants, which stay out of the ``state_dict``."""
    for path in dict(network.named_parameters()):
        owner, _, own_name = path.rpartition(".")
        delattr(part := network.get_submodule(owner), own_name)
        register(part, own_name, torch.tensor(_arrays(name)[path]))


def key_finder() -> KeyFinder:
    """The shipped key finder. Call this and ``beat_tracker`` inside ``real_tensors``."""
    with own_generator():
        _as_constants(finder := KeyFinder(), "keys")
    return finder


def beat_tracker() -> BeatTracker:
    with own_generator():
        _as_constants((tracker := BeatTracker()).network, "beats")
    return tracker
