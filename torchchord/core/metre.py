"""Time signatures, and the tempo and metre that the user gives. This module needs no torch."""

from __future__ import annotations

import math
import numbers
import re
from typing import NamedTuple

from torchchord.core.errors import UsageError
from torchchord.core.limits import MAX_METRE, TEMPO_BPM


class Overrides(NamedTuple):
    """The tempo and metre that the user gives. The beat tracker finds any field that is None."""

    bpm: float | None = None
    #: The number of beats in a bar, and the length of a beat in quarter notes.
    metre: int | None = None
    beat_length: float = 1.0
    #: The time at which some bar starts.
    bar_at: float | None = None

    @property
    def is_given(self) -> bool:
        return self != NO_OVERRIDES


NO_OVERRIDES = Overrides()


def time_signature(metre: int, beat_length: float) -> str:
    return f"{3 * metre}/8" if beat_length == 1.5 else f"{metre}/{4 / beat_length:.0f}"


def parse_signature(text: object) -> tuple[int, float] | None:
    """From ``3``, ``3/4`` or ``6/8`` to the metre and the beat length. 6/8 has two dotted beats."""
    found = re.fullmatch(r"\s*([1-9]\d?)(?:\s*/\s*([248]))?\s*", str(text))
    if not found:
        return None
    count, unit = int(found[1]), int(found[2] or 4)
    dotted = unit == 8 and count in (6, 9, 12)
    return (count // 3, 1.5) if dotted else (count, 4 / unit)


def checked_overrides(bpm: object, metre: object, bar_at: object) -> Overrides:
    slowest, fastest = TEMPO_BPM
    if bpm is not None and not (isinstance(bpm, numbers.Real) and slowest <= float(bpm) <= fastest):
        raise UsageError(f"bpm must be a number from {slowest} to {fastest}, not {bpm!r}")
    if bar_at is not None and not (
        isinstance(bar_at, numbers.Real) and 0 <= float(bar_at) < math.inf
    ):
        raise UsageError(f"bar_at must be a time in seconds, not {bar_at!r}")
    beats, length = (None, 1.0) if metre is None else parse_signature(metre) or (0, 1.0)
    if beats is not None and not 2 <= beats <= MAX_METRE:
        raise UsageError(
            f"metre must be 2 to {MAX_METRE} beats, as in 3, 3/4 or 6/8, not {metre!r}"
        )
    tempo = None if bpm is None else float(bpm)
    return Overrides(tempo, beats, length, None if bar_at is None else float(bar_at))
