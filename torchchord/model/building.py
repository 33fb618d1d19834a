"""From a method's name, options and stored weights to a module, and back."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from torchchord.chords.vocabulary import NAMED, quality_indices, vocabulary_labels
from torchchord.core.errors import UsageError, bad_file, check_kind
from torchchord.core.limits import MAX_SAMPLE_RATE
from torchchord.io.labels.dictionary import read_dictionary
from torchchord.io.paths import StrPath
from torchchord.model.methods import named_method
from torchchord.model.methods.hmms import Neural
from torchchord.model.methods.method import SHIPPED, Method, Task, kinds_of
from torchchord.model.methods.spectra import spectrum_model
from torchchord.model.old_weights import fitting

if TYPE_CHECKING:
    import numpy as np

    from torchchord.model.recognizer import Recognizer

Vocabulary = str | os.PathLike[str] | Iterable[str]


def resolve_vocabulary(vocabulary: Vocabulary) -> tuple[str, ...]:
    """The labels of a name, of a dictionary file, or of a list of qualities and chords."""
    check_kind(vocabulary, Iterable | os.PathLike, "vocabulary", "a name, a path or a list")
    if isinstance(vocabulary, str) and vocabulary not in NAMED and not os.path.exists(vocabulary):
        raise UsageError(
            f"unknown vocabulary {vocabulary!r}; choose from {', '.join(NAMED)}, or give a file"
        )
    if isinstance(vocabulary, os.PathLike) or (
        isinstance(vocabulary, str) and vocabulary not in NAMED
    ):
        return read_dictionary(vocabulary)
    return vocabulary_labels(vocabulary)


def _load_arrays(model: Recognizer, arrays: dict[str, np.ndarray], path: object) -> None:
    """Load the arrays, and raise if any does not fit. Other tensors keep their defaults."""
    import torch

    own = model.state_dict()
    for name, array in arrays.items():
        if name not in own or own[name].shape != array.shape:
            cause = "does not fit these options, this vocabulary or this sample rate"
            raise bad_file(path, f"{name} {cause}")
    model.load_state_dict({name: torch.tensor(a) for name, a in arrays.items()}, strict=False)


@dataclass(frozen=True)
class ModelSettings:
    """The arguments of ``torchchord.recognizer``, apart from the sample rate."""

    method: str | None = None
    vocabulary: tuple[str, ...] | None = None
    options: tuple[tuple[str, Any], ...] = ()
    weights: str | None = None
    inversions: bool = False
    tuning: float | None = None
    #: One of ``SPECTRA``, for a front end that stands alone in place of a method.
    spectrum: str | None = None
    #: A copy of the user's own recogniser, which replaces the fields above. Its rate is fixed.
    module: Recognizer | None = None
    #: Whether the model is about to be trained, and so may start from random weights.
    for_training: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        names = ("method", "vocabulary", "weights", "inversions", "tuning")
        return {name: getattr(self, name) for name in names} | dict(self.options)

    def build(self, sample_rate: int | None) -> Recognizer:
        """The model, on torch's default device and in its default dtype."""
        from torchchord.core.constants import real_tensors, to_defaults

        if self.module is not None:
            return self.module
        if self.spectrum is not None:
            return spectrum_model(self.spectrum, sample_rate, self.tuning, dict(self.options))
        with real_tensors():
            model, arrays = self._assemble(sample_rate)
            _load_arrays(model, arrays, self.weights)
        return to_defaults(model)

    def check(self) -> Recognizer:
        """Raise if the options are wrong at every sample rate. The model returned is not for audio.

        Two checks depend on the sample rate, so they wait until a recording is opened: whether
        a spectrum's highest bin fits, and whether trained CQT kernels do.
        """
        if self.spectrum is not None or self.module is not None:
            return self.build(MAX_SAMPLE_RATE)
        model, arrays = self._assemble(44100)
        _load_arrays(model, {k: v for k, v in arrays.items() if "kernels" not in k}, self.weights)
        return model

    def _assemble(self, sample_rate: int | None) -> tuple[Recognizer, dict[str, np.ndarray]]:
        """The model, and the stored arrays that it has yet to load."""
        method, labels, arrays = self._chosen()
        if not (method.starts_trained or arrays or self.for_training):
            raise UsageError("no weights are shipped for a network of this size; train it first")
        return method.build(Task(sample_rate, labels, self.inversions, self.tuning)), arrays

    def _chosen(self) -> tuple[Method, tuple[str, ...], dict[str, np.ndarray]]:
        """The method with its options, the labels, and the arrays of the weights file."""
        from torchchord.io.stored.archive import read_weights

        if self.weights is None:
            method = named_method(self.method).with_options(dict(self.options))
            return method, self.vocabulary or vocabulary_labels("majmin"), {}
        stored = read_weights(self.weights)
        if self.method not in (None, stored.method):
            cause = f"holds weights for {stored.method}, not for {self.method}"
            raise UsageError(f"{self.weights} {cause}")
        method = named_method(stored.method).with_options(stored.options | dict(self.options))
        labels = self.vocabulary or vocabulary_labels(stored.labels)
        same_qualities = quality_indices(labels)[0] == quality_indices(stored.labels)[0]
        if not (same_qualities or method.any_vocabulary):
            raise UsageError(f"{self.weights} was trained for another vocabulary; leave yours out")
        return fitting(method, stored.arrays), labels, stored.arrays

    def described(self) -> tuple[str, dict[str, Any]]:
        """The method's name, and the choices that differ from the defaults. It needs no torch."""
        if self.spectrum is not None:
            return self.spectrum, dict(self.options) | {"tuning": self.tuning}
        method, labels, _ = self._chosen()
        usual = method.defaults | {"inversions": False, "tuning": None}
        options = asdict(method) | {"inversions": self.inversions, "tuning": self.tuning}
        changed = {key: value for key, value in options.items() if value != usual.get(key, value)}
        named = {vocabulary_labels(name): name for name in NAMED}
        if (vocabulary := named.get(labels, labels)) != "majmin":
            changed["vocabulary"] = vocabulary
        if self.weights is not None:
            changed["weights"] = _digest(self.weights)
        return method.name, changed

    def weights_digests(self, *, with_beats: bool) -> list[str]:
        """A hash of each file of weights that the model reads, the user's or the shipped ones."""
        files: list[StrPath] = [] if self.weights is None else [self.weights]
        if not (files or self.spectrum):
            files += [SHIPPED / name for name in self._chosen()[0].shipped]
        return [*map(_digest, files + [SHIPPED / "beats.npz"] * with_beats)]


def _digest(path: StrPath) -> str:
    with open(path, "rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"


def model_settings(
    method: str | None,
    vocabulary: Vocabulary | None,
    options: Mapping[str, Any],
    weights: str | os.PathLike[str] | None,
    inversions: bool,
    tuning: float | None,
) -> ModelSettings:
    """Build the settings. Paths become absolute, since a worker may run in another directory."""
    check_kind(method, str | None, "method", "a name (a module goes in model=)")
    check_kind(weights, str | os.PathLike | None, "weights", "a path (a module goes in model=)")
    hashable = {k: tuple(v) if isinstance(v, list | set) else v for k, v in options.items()}
    labels = None if vocabulary is None else resolve_vocabulary(vocabulary)
    path = None if weights is None else os.path.abspath(weights)
    return ModelSettings(method, labels, tuple(hashable.items()), path, inversions, tuning)


def recognizer(
    method: str | None = None,
    *,
    sample_rate: int | None = None,
    vocabulary: Vocabulary | None = None,
    inversions: bool = False,
    tuning: float | None = None,
    weights: str | os.PathLike[str] | None = None,
    beats: str | None = None,
    **options: Any,
) -> Recognizer:
    """A named system as a torch module.

    Args:
        method: its name. If None, the method stored in ``weights`` is used, or else the default.
        sample_rate: of the waveforms. If it is left out, each call on audio must state it.
        vocabulary: ``majmin`` (the default), ``sevenths``, ``full``, a dictionary file, or a list
            of qualities and chords.
        inversions: add the bass to finished segments.
        tuning: the pitch of A in Hz. None finds it in each recording, within a quarter tone of 440.
        weights: a file from ``torchchord train`` or :func:`save_weights`. It also brings its
            options and vocabulary.
        beats: ``"auto"`` also finds the beats, the bars and the tempo.
        options: the method's own, as ``torchchord methods NAME`` lists them.
    """
    from torchchord.model.recognizer import add_beats

    settings = model_settings(method, vocabulary, options, weights, inversions, tuning)
    return add_beats(settings.build(sample_rate), beats)


def save_weights(model: Recognizer, path: str | os.PathLike[str]) -> None:
    """Store a model from :func:`recognizer`, for its ``weights=`` or for ``--weights``."""
    from torchchord.io.stored.archive import Weights, write_weights
    from torchchord.scoring.network.note_network import NoteNetwork

    recipe = getattr(model, "recipe", None)
    if recipe is None:
        raise UsageError("only a model from torchchord.recognizer can be saved; use state_dict")
    name, options = recipe
    if name == Neural.name and isinstance(network := model.scorer, NoteNetwork):
        options = options | {"channels": network.mixers.shape[1], "dilations": network.dilations}
    rate = getattr(model.features, "sample_rate", 44100)
    method = fitting(named_method(name).with_options(options), model.state_dict())
    if kinds_of(method.build(Task(rate, tuple(model.labels), False))) != kinds_of(model):
        raise UsageError("a model with replaced steps cannot be saved as weights; use state_dict")
    arrays = {key: value.float().numpy(force=True) for key, value in model.state_dict().items()}
    write_weights(path, Weights(name, options, model.labels, arrays))
