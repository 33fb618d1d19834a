"""What a run does to each input."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from torchchord.errors import TorchchordError
from torchchord.limits import MAX_SAMPLE_RATE
from torchchord.methods.building import recognizer
from torchchord.methods.spectra import SPECTRA, spectrum_model

if TYPE_CHECKING:
    from torchchord.pipeline import Recognizer

FEATURE_KINDS = ("chroma", "scores", *SPECTRA)
_USUAL_RATES = (44100, 48000, 96000, 192000, 32000, 24000, 22050, 16000, 8000, MAX_SAMPLE_RATE)


def at_some_rate(build: Callable[[int], Recognizer]) -> Recognizer:
    """A model to check options by, before any input's rate is known.

    A high spectrum and trained kernels fit only some rates.
    """
    errors = []
    for rate in _USUAL_RATES:
        try:
            return build(rate)
        except TorchchordError as error:
            errors.append(error)
    raise errors[0]


def asks_for_tracking(beats: object) -> bool:
    """Whether a user's ``beats`` are ``auto``. A file of that name is still a file of beats."""
    return isinstance(beats, str) and beats == "auto" and not os.path.exists(beats)


@dataclass(frozen=True)
class Settings:
    """Hashable and picklable, so that a worker can keep one model for it."""

    method: str | None = None
    labels: tuple[str, ...] | None = None
    options: tuple[tuple[str, Any], ...] = ()
    weights: str | None = None
    inversions: bool = False
    device: str = "auto"
    #: ``audio`` or ``nnls``.
    source: str = "audio"
    #: A label format, or one of ``FEATURE_KINDS``.
    product: str = "lab"
    #: What the user's boundaries are.
    unit: Literal["beats", "segments"] = "segments"
    tuning: float | None = None
    #: Whether to find beats and bars, and put the chords on those beats.
    track: bool = False
    spelling: str = "fixed"
    transpose: int = 0
    #: Whether the CPU's kernels are used where they are allowed, from the first input to the last.
    numba: bool = True

    @property
    def suffix(self) -> str:
        return "npz" if self.product in FEATURE_KINDS else self.product

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of ``torchchord.recognizer``, but for the sample rate."""
        named = {"method": self.method, "vocabulary": self.labels, "inversions": self.inversions}
        return named | {"tuning": self.tuning, "weights": self.weights} | dict(self.options)

    def recognizer(self, sample_rate: int = 44100) -> Recognizer:
        if self.product in SPECTRA:
            return spectrum_model(self.product, sample_rate, self.tuning, dict(self.options))
        return recognizer(sample_rate=sample_rate, **self.arguments)
