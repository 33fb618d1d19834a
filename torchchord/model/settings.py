"""A choice of model that can be checked, compared and sent to a worker before it is built."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchchord.chords.vocabulary import NAMED, vocabulary_labels
from torchchord.core.limits import MAX_SAMPLE_RATE
from torchchord.model.building import (
    Vocabulary,
    assemble,
    load_arrays,
    resolve_vocabulary,
)
from torchchord.model.methods import named_method
from torchchord.model.methods.spectra import spectrum_model

if TYPE_CHECKING:
    import numpy as np

    from torchchord.model.recognizer import Recognizer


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

    @property
    def arguments(self) -> dict[str, Any]:
        names = ("method", "vocabulary", "weights", "inversions", "tuning")
        return {name: getattr(self, name) for name in names} | dict(self.options)

    def build(self, sample_rate: int) -> Recognizer:
        if self.spectrum is not None:
            return spectrum_model(self.spectrum, sample_rate, self.tuning, dict(self.options))
        model, arrays = self._assemble(sample_rate)
        load_arrays(model, arrays, self.weights)
        return model

    def check(self) -> Recognizer:
        """Raise if the options are wrong at every sample rate. The model returned is not for audio.

        Two things depend on the rate, and are checked only when a recording brings its own: whether
        a spectrum's highest bin fits, and whether trained CQT kernels do.
        """
        if self.spectrum is not None:
            return self.build(MAX_SAMPLE_RATE)
        model, arrays = self._assemble(44100)
        load_arrays(model, {k: v for k, v in arrays.items() if "kernels" not in k}, self.weights)
        return model

    def _assemble(self, sample_rate: int) -> tuple[Recognizer, dict[str, np.ndarray]]:
        choices = self.vocabulary, self.inversions, self.tuning, self.weights
        return assemble(self.method, sample_rate, *choices, dict(self.options))

    def described(self) -> tuple[str, dict[str, Any]]:
        """The method's name, and the choices that differ from the defaults."""
        model = self.check()
        assert model.recipe is not None
        method, options = model.recipe
        usual = named_method(method).defaults | {"inversions": False, "tuning": None}
        options = options | {"inversions": self.inversions, "tuning": self.tuning}
        changed = {key: value for key, value in options.items() if value != usual.get(key, value)}
        named = {vocabulary_labels(name): name for name in NAMED}
        if (vocabulary := named.get(tuple(model.labels), model.labels)) != "majmin":
            changed["vocabulary"] = vocabulary
        if self.weights is not None:
            with open(self.weights, "rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            changed["weights"] = f"sha256:{digest[:16]}"
        return method, changed


def model_settings(
    method: str | None,
    vocabulary: Vocabulary | None,
    options: Mapping[str, Any],
    weights: str | os.PathLike[str] | None,
    inversions: bool,
    tuning: float | None,
) -> ModelSettings:
    """From a caller's arguments. A worker may have another folder, so paths become absolute."""
    hashable = {k: tuple(v) if isinstance(v, list | set) else v for k, v in options.items()}
    labels = None if vocabulary is None else resolve_vocabulary(vocabulary)
    path = None if weights is None else os.path.abspath(weights)
    return ModelSettings(method, labels, tuple(hashable.items()), path, inversions, tuning)
