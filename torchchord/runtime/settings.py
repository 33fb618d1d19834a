"""What a run does to each input."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Literal

from torchchord.chords.vocabulary import NAMED, vocabulary_labels
from torchchord.core.errors import TorchchordError, UsageError
from torchchord.core.limits import MAX_SAMPLE_RATE
from torchchord.core.metre import Overrides, time_signature
from torchchord.model.building import recognizer
from torchchord.model.methods.spectra import SPECTRA, spectrum_model
from torchchord.model.methods.table import named_method

if TYPE_CHECKING:
    from torchchord.model.recognizer import Recognizer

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


def beat_settings(beats: object, segments: object, overrides: Overrides) -> dict[str, Any]:
    """The fields that a user's words on beats add up to. Any word on counting asks for tracking."""
    if segments is not None and (beats is not None or overrides.is_given):
        raise UsageError(
            "give segments or beats, not both; a bpm, a metre and a bar's time go with beats"
        )
    track = asks_for_tracking(beats) or (beats is None and overrides.is_given)
    if overrides.bpm is not None and not track:
        raise UsageError("give beats or a bpm, not both")
    unit, keeps = (
        "beats" if track or beats is not None else "segments",
        not track and beats is not None,
    )
    return {"unit": unit, "track": track, "keeps_beats": keeps, "overrides": overrides}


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
    #: Whether the user's beats are to come out again, with their bars.
    keeps_beats: bool = False
    overrides: Overrides = Overrides()  # noqa: RUF009
    key: str | None = None
    spelling: str = "fixed"
    transpose: int = 0
    #: Whether the CPU's kernels are used where they are allowed, from the first input to the last.
    numba: bool = True
    #: Whether each outcome carries its whole transcription.
    returns: bool = False

    @property
    def needs_onsets(self) -> bool:
        return self.track or self.keeps_beats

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

    def described(self, *, given_boundaries: bool) -> tuple[str, dict[str, Any]]:
        """The method, and all else that bears on the labels and is not as by default."""
        model = at_some_rate(self.recognizer)
        assert model.recipe is not None
        method, options = model.recipe
        usual = named_method(method).defaults | asdict(Settings())
        flags = ("inversions", "tuning", "spelling", "transpose", "source", "key")
        options = options | {name: getattr(self, name) for name in flags}
        changed = {key: value for key, value in options.items() if value != usual.get(key, value)}
        named = {vocabulary_labels(name): name for name in NAMED}
        if (vocabulary := named.get(tuple(model.labels), model.labels)) != "majmin":
            changed["vocabulary"] = vocabulary
        if self.weights is not None:
            with open(self.weights, "rb") as file:
                changed["weights"] = (
                    f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
                )
        if self.track or given_boundaries:
            changed[self.unit] = "auto" if self.track else "given"
        if self.overrides.metre:
            changed["metre"] = time_signature(self.overrides.metre, self.overrides.beat_length)
        given = {"bpm": self.overrides.bpm, "bar_at": self.overrides.bar_at}
        return method, changed | {key: value for key, value in given.items() if value is not None}
