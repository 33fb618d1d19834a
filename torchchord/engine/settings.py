"""What a run does to each input."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from torchchord.methods.building import recognizer
from torchchord.methods.spectra import SPECTRA, spectrum_model

if TYPE_CHECKING:
    from torchchord.pipeline import Recognizer

FEATURE_KINDS = ("chroma", "scores", *SPECTRA)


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
