"""From a method's name, options and stored weights to a module, and back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from torchchord.chords.vocabulary import NAMED, quality_indices, vocabulary_labels
from torchchord.core.errors import UsageError, bad_file
from torchchord.core.options import ASSUMED_RATE
from torchchord.io.labels.dictionary import read_dictionary
from torchchord.model.methods import named_method
from torchchord.model.methods.method import Task, kinds_of
from torchchord.model.old_weights import fitting

if TYPE_CHECKING:
    import numpy as np

    from torchchord.model.recognizer import Recognizer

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


def load_arrays(model: Recognizer, arrays: dict[str, np.ndarray], path: object) -> None:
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
    model, arrays = assemble(method, sample_rate, vocabulary, inversions, tuning, weights, options)
    load_arrays(model, arrays, weights)
    return model


def assemble(
    method: str | None,
    sample_rate: int,
    vocabulary: Vocabulary | None,
    inversions: bool,
    tuning: float | None,
    weights: str | os.PathLike[str] | None,
    options: Mapping[str, Any],
) -> tuple[Recognizer, dict[str, np.ndarray]]:
    """The model that ``recognizer`` returns, and the stored arrays that it has yet to load."""
    from torchchord.io.stored.archive import read_weights

    stored = None if weights is None else read_weights(weights)
    if stored is not None:
        if method not in (None, stored.method):
            raise UsageError(f"{weights} holds weights for {stored.method}, not for {method}")
        method, options = stored.method, stored.options | dict(options)
        vocabulary = stored.labels if vocabulary is None else vocabulary
    chosen = named_method(method).with_options(options)
    chosen = chosen if stored is None else fitting(chosen, stored.arrays)
    labels = resolve_vocabulary("majmin" if vocabulary is None else vocabulary)
    model = chosen.build(Task(sample_rate, labels, inversions, tuning))
    if stored is None:
        return model, {}
    same_qualities = quality_indices(labels)[0] == quality_indices(stored.labels)[0]
    if not (same_qualities or chosen.any_vocabulary):
        raise UsageError(f"{weights} was trained for another vocabulary; leave yours out")
    return model, stored.arrays


def save_weights(model: Recognizer, path: str | os.PathLike[str]) -> None:
    """Store a model from :func:`recognizer`, for its ``weights=`` or for ``--weights``."""
    from torchchord.io.stored.archive import Weights, write_weights

    recipe = getattr(model, "recipe", None)
    if recipe is None:
        raise UsageError("only a model from torchchord.recognizer can be saved; use state_dict")
    name, options = recipe
    rate = getattr(model.features, "sample_rate", 44100)
    method = fitting(named_method(name).with_options(options), model.state_dict())
    if kinds_of(method.build(Task(rate, tuple(model.labels), False))) != kinds_of(model):
        raise UsageError("a model with replaced steps cannot be saved as weights; use state_dict")
    arrays = {key: value.float().numpy(force=True) for key, value in model.state_dict().items()}
    write_weights(path, Weights(name, options, model.labels, arrays))
