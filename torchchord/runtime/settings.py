"""What a run does to each recording: with which model, for which result, and where."""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from torchchord.chords.keys import checked_key
from torchchord.core.errors import UsageError
from torchchord.core.metre import Overrides, checked_overrides, time_signature
from torchchord.core.options import SPELLINGS
from torchchord.io.stored.provenance import Provenance
from torchchord.kernels.choice import kernels_allowed
from torchchord.model.building import ModelSettings


@dataclass(frozen=True)
class Request:
    """What is wanted of each recording."""

    #: The name of a function in ``products``.
    product: Literal["chords", "features", "beats", "frames", "chart_evidence"] = "chords"
    #: What the product ``features`` stores: a choice of ``--kind``.
    kind: str | None = None
    #: ``auto`` tracks the beats. With ``beats`` or ``segments``, the user gives the times.
    boundaries: Literal["auto", "beats", "segments"] | None = None
    overrides: Overrides = Overrides()  # noqa: RUF009
    key: str | None = None
    spelling: str = "fixed"
    transpose: int = 0
    #: The label format that a corpus run writes.
    format: str = "lab"
    #: Whether the caller gets each transcription. If not, only what ``format`` needs is computed.
    returns: bool = True
    #: Whether to return the features and scores with the chords. The batch must hold one song.
    with_frames: bool = False

    @property
    def unit(self) -> Literal["beats", "segments"]:
        return "segments" if self.boundaries == "segments" else "beats"

    @property
    def needs_beat_tracker(self) -> bool:
        """The tracker also runs on the user's beats, because smoothing the chords needs bars."""
        on_given_beats = self.boundaries == "beats" and self.product in ("chords", "beats")
        return self.boundaries == "auto" or on_given_beats or self.product == "chart_evidence"


def checked_request(
    *,
    beats: object = None,
    segments: object = None,
    bpm: object = None,
    metre: object = None,
    bar_at: object = None,
    key: str | None = None,
    spelling: str = "fixed",
    transpose: int = 0,
    **fields: Any,
) -> Request:
    """Build a request from ``transcribe``'s arguments. Any override turns on beat tracking."""
    overrides = checked_overrides(bpm, metre, bar_at)
    if spelling not in SPELLINGS:
        raise UsageError(f"spelling must be {' or '.join(SPELLINGS)}, not {spelling!r}")
    if not isinstance(transpose, numbers.Integral):
        raise UsageError(f"transpose must be a whole number of semitones, not {transpose!r}")
    if segments is not None:
        if beats is not None or overrides.is_given:
            raise UsageError(
                "give segments or beats, not both; a bpm, a metre and a bar's time go with beats"
            )
        fields["boundaries"] = "segments"
    elif beats is not None and not (isinstance(beats, str) and beats == "auto"):
        if bpm is not None:
            raise UsageError("give beats or a bpm, not both")
        fields["boundaries"] = "beats"
    elif beats is not None or overrides.is_given:
        fields["boundaries"] = "auto"
    fields |= {"key": checked_key(key), "spelling": spelling, "transpose": int(transpose)}
    return Request(overrides=overrides, **fields)


@dataclass(frozen=True)
class Settings:
    """A run's settings. They can be hashed and pickled, so a worker can cache their engine."""

    model: ModelSettings = ModelSettings()  # noqa: RUF009
    request: Request = Request()
    #: What the inputs are: ``audio``, or ``nnls`` for files of chroma.
    source: str = "audio"
    device: str = "auto"
    #: Whether the model and the downsampling use numba. It holds for every input of a run.
    numba: bool = field(default_factory=lambda: kernels_allowed("cpu"))

    def described(self) -> tuple[str, dict[str, Any]]:
        """The method, and every other setting that bears on the labels and is not the default."""
        method, changed = self.model.described()
        request = self.request
        overrides = request.overrides
        others = {
            "spelling": None if request.spelling == "fixed" else request.spelling,
            "transpose": request.transpose or None,
            "source": None if self.source == "audio" else self.source,
            "kind": request.kind,
            "key": request.key,
            request.unit: request.boundaries
            and ("auto" if request.boundaries == "auto" else "given"),
            "metre": overrides.metre and time_signature(overrides.metre, overrides.beat_length),
            "bpm": overrides.bpm,
            "bar_at": overrides.bar_at,
        }
        return method, changed | {key: value for key, value in others.items() if value is not None}

    def provenance(self, keep: Mapping[str, str] | None = None) -> Provenance:
        """What every result of a run records of these settings, and of a table's kept columns."""
        method, options = self.described()
        options |= {"keep": keep} if keep else {}
        with_beats = self.request.needs_beat_tracker
        # A spectrum has no weights, but the default method's weights are used to track its beats.
        model = ModelSettings() if self.model.spectrum and with_beats else self.model
        weights = model.weights_digests(with_beats=with_beats)
        return Provenance(method, json.dumps(options, sort_keys=True), " ".join(weights) or None)
