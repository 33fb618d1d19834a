"""From a method's name, options and stored weights to a module, and back."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torchchord
from torchchord.chords.vocabulary import NAMED, quality_indices, vocabulary_labels
from torchchord.errors import UsageError, bad_file
from torchchord.io.labels.dictionary import read_dictionary
from torchchord.methods.method import Method, Task
from torchchord.methods.table import named_method
from torchchord.options import ASSUMED_RATE

if TYPE_CHECKING:
    import numpy as np
    from torch import nn

    from torchchord.pipeline import Recognizer

Vocabulary = str | os.PathLike[str] | Iterable[str]


def resolve_vocabulary(vocabulary: Vocabulary) -> tuple[str, ...]:
    """The labels of a name, of a dictionary file, or of a list of qualities and chords."""
    if isinstance(vocabulary, str) and vocabulary not in NAMED and not os.path.exists(vocabulary):
        raise UsageError(
            f"unknown vocabulary {vocabulary!r}; choose from {', '.join(NAMED)}, or give a file"
        )
    if isinstance(vocabulary, os.PathLike) or (
        isinstance(vocabulary, str) and vocabulary not in NAMED
    ):
        return read_dictionary(vocabulary)
    return vocabulary_labels(vocabulary)


def _build(method: Method, task: Task) -> Recognizer:
    steps = method.steps(task)
    model = torchchord.Recognizer(
        steps.features,
        steps.scorer,
        steps.temporal,
        vocabulary=task.labels,
        silence=steps.silence,
        hop=method.hop,
        inversions=task.inversions,
    )
    model.recipe = (method.name, asdict(method))
    model.register_load_state_dict_pre_hook(functools.partial(_make_room, method, task))
    return model


def _make_room(
    method: Method, task: Task, model: Recognizer, state: Mapping[str, Any], prefix: str, *_: Any
) -> None:
    """Before a ``state_dict`` is loaded, change to the steps that it was trained among."""
    state = {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}
    now, needed = method.fitting(model.state_dict()), method.fitting(state)
    if type(now) is type(needed) or not any(name.startswith("scorer.") for name in state):
        return
    like, learns = next(model.scorer.parameters()), any(p.requires_grad for p in model.parameters())
    own, other = _build(now, task), _build(needed, task).to(like).train(model.training)
    for name, step in other.requires_grad_(learns).named_children():
        if _kinds(getattr(model, name)) == _kinds(getattr(own, name)):  # else it is the user's
            setattr(model, name, step)
    if learns:
        warnings.warn(
            f"these weights are for a {type(other.scorer).__name__}, which now is the scorer; "
            "to train it, make the optimiser after loading",
            stacklevel=2,
        )


def _kinds(module: nn.Module) -> list[type]:
    return [type(step) for step in module.modules()]


def _load(model: Recognizer, arrays: dict[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    """Every stored array must find its place. What was not stored keeps its default."""
    import torch

    own = model.state_dict()
    for name, array in arrays.items():
        if name not in own or own[name].shape != array.shape:
            cause = "does not fit these options, this vocabulary or this sample rate"
            raise bad_file(path, f"{name} {cause}")
    model.load_state_dict({name: torch.tensor(a) for name, a in arrays.items()}, strict=False)


def recognizer(
    method: str | None = None,
    *,
    sample_rate: int = ASSUMED_RATE,
    vocabulary: Vocabulary | None = None,
    inversions: bool = False,
    tuning: float | None = None,
    weights: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Recognizer:
    """A named system as a torch module.

    Args:
        method: its name. Left out, it is that of ``weights``, or the default.
        sample_rate: of the waveforms. Left out, 44.1 kHz is assumed, with a warning.
        vocabulary: ``majmin`` (the default), ``sevenths``, ``full``, a dictionary file, or a list
            of qualities and chords.
        inversions: add the bass to finished segments.
        tuning: the pitch of A in Hz. None finds it in each recording, within a quarter tone of 440.
        weights: a file from ``torchchord train`` or :func:`save_weights`. It also brings its
            options and vocabulary.
        options: the method's own, as ``torchchord methods NAME`` lists them.
    """
    from torchchord.io.stored.weights import read_weights

    stored = None if weights is None else read_weights(weights)
    if stored is not None:
        if method not in (None, stored.method):
            raise UsageError(f"{weights} holds weights for {stored.method}, not for {method}")
        method, options = stored.method, stored.options | options
        vocabulary = stored.labels if vocabulary is None else vocabulary
    chosen = named_method(method).with_options(options)
    chosen = chosen if stored is None else chosen.fitting(stored.arrays)
    labels = resolve_vocabulary("majmin" if vocabulary is None else vocabulary)
    model = _build(chosen, Task(sample_rate, labels, inversions, tuning))
    if weights is not None and stored is not None:
        same_qualities = quality_indices(labels)[0] == quality_indices(stored.labels)[0]
        if not (same_qualities or chosen.any_vocabulary):
            raise UsageError(f"{weights} was trained for another vocabulary; leave yours out")
        _load(model, stored.arrays, weights)
    return model


def save_weights(model: Recognizer, path: str | os.PathLike[str]) -> None:
    """Store a model from :func:`recognizer`, for its ``weights=`` or for ``--weights``."""
    from torchchord.io.stored.weights import Weights, write_weights

    recipe = getattr(model, "recipe", None)
    if recipe is None:
        raise UsageError("only a model from torchchord.recognizer can be saved; use state_dict")
    name, options = recipe
    rate = getattr(model.features, "sample_rate", 44100)
    method = named_method(name).with_options(options).fitting(model.state_dict())
    if _kinds(_build(method, Task(rate, tuple(model.labels), False))) != _kinds(model):
        raise UsageError("a model with replaced steps cannot be saved as weights; use state_dict")
    arrays = {key: value.float().numpy(force=True) for key, value in model.state_dict().items()}
    write_weights(path, Weights(name, options, model.labels, arrays))
