"""Front ends that stand alone, for storing their output."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torchchord
from torchchord import features
from torchchord.core.errors import UsageError
from torchchord.core.options import checked_option

if TYPE_CHECKING:
    from torchchord.model.recognizer import Recognizer

#: The options of each kind.
SPECTRA = {"cqt": ("lowest_note", "octaves", "bins_per_octave", "hop", "sample_rate"), "notes": ()}
#: A stored CQT has the level that it would have at this sample rate, unless the user sets one.
_REFERENCE_RATE = 22050


def spectrum_options(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check and convert a spectrum's options. Values may be text from a command line."""
    if unknown := [key for key in given if key not in SPECTRA[kind]]:
        valid = f"its options are {', '.join(SPECTRA[kind])}" if SPECTRA[kind] else "it has none"
        raise UsageError(f"{kind} has no option {unknown[0]!r}; {valid}")
    return {key: checked_option(key, value) for key, value in given.items()}


def spectrum_model(
    kind: str, sample_rate: int | None, tuning: float | None, options: Mapping[str, Any]
) -> Recognizer:
    """A recogniser of which only the front end is to be used."""
    from torch import nn

    front_end: nn.Module
    if kind == "cqt":
        options = {"sample_rate": _REFERENCE_RATE, **options}
        sizes = {name: value for name, value in options.items() if name != "sample_rate"}
        front_end = features.CQT(sample_rate, tuning=tuning or 440, **sizes)
        # As in librosa, the level grows with the root of the sample rate.
        front_end.kernels *= math.sqrt(options["sample_rate"] / front_end.sample_rate)
    else:
        front_end = features.Notes(sample_rate, tuning=tuning)
    model = torchchord.Recognizer(front_end, nn.Identity())
    model.recipe = (kind, dict(options))
    return model
