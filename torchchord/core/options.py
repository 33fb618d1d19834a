"""Every option of the named methods: what it means, and which values it can take."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from torchchord.core.errors import UsageError
from torchchord.core.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE

#: A callback that gets the name of a stage, the amount that is done, and the total.
Progress = Callable[[str, int, int], None]
#: How roots are spelled: always the same for a pitch class, or to suit the key around the chord.
SPELLINGS = ("fixed", "key")


@dataclass(frozen=True)
class Choice:
    help: str
    names: tuple[str, ...]

    def __str__(self) -> str:
        return "one of " + ", ".join(self.names)

    def convert(self, value: object) -> Any:
        return value if value in self.names else None


@dataclass(frozen=True)
class Number:
    help: str
    low: float
    high: float
    whole: bool = False

    def __str__(self) -> str:
        return f"a {'whole ' * self.whole}number from {self.low:g} to {self.high:g}"

    def convert(self, value: object) -> Any:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            return None
        try:
            amount = float(value)
        except (ValueError, OverflowError):
            return None
        if not self.low <= amount <= self.high or (self.whole and amount != math.floor(amount)):
            return None
        return int(amount) if self.whole else amount


@dataclass(frozen=True)
class Numbers(Number):
    def __str__(self) -> str:
        return f"a list such as 1,2,4, in which each is {super().__str__()}"

    def convert(self, value: object) -> Any:
        items = value.replace(",", " ").split() if isinstance(value, str) else value
        each = tuple(map(super().convert, items)) if isinstance(items, list | tuple) else ()
        return each if 0 < len(each) <= 64 and None not in each else None


SCORERS = ("dot", "mahalanobis", "naive-bayes", "gaussian")

OPTIONS: dict[str, Choice | Number] = {
    "front_end": Choice("how chroma is computed", ("cqt", "reference", "nnls")),
    "silence": Number("share of the song's mean level under which a frame is N", 0, 1),
    "harmonics": Number("partials per chord tone in a template", 1, 20, whole=True),
    "decay": Number("of each partial from the one before", 0, 1),
    "floor": Number("stands in for a template's zeros", 1e-16, 0.99),
    "sigma2": Number("variance of the Gaussian noise", 1e-6, 1e3),
    "beta": Number("shape of the Gamma noise", 1e-3, 1e3),
    "counts": Number("what a frame's chroma sums to under Poisson noise", 1e-3, 1e3),
    "iterations": Number("of the method's own loop: EM, Baum-Welch or histogram", 0, 1e4, True),
    "filter": Choice("smoothing over time", ("lowpass", "median", "none")),
    "filter_seconds": Number("length of that filter", 0, 60),
    "measure": Choice("of fit", ("euclidean", "is", "is-reverse", "kl", "kl-reverse")),
    "scorer": Choice("how a frame is scored", SCORERS),
    "epsilon": Number("added to every circle-of-fifths weight", 0, 1e6),
    "duration": Number("a chord's expected length in seconds", 0.01, 1e3),
    "evidence": Number("independent frames in one second", 0.01, 1e3),
    "prior_counts": Number("counts that hold Baum-Welch to its start", 0, 1e6),
    "correction": Choice("of suspect beats", ("none", "dncof", "combined")),
    "threshold": Number("cosine under which a beat is suspect", -1, 1),
    "candidates": Number("best chords that a correction may take", 1, 24, whole=True),
    "brief": Number("longest error, in beats, that keeps the previous chord", 0, 1e3, whole=True),
    "smoothing": Choice(
        "the histogram, or Viterbi on these transitions",
        ("histogram", "fifths", "key-profiles", "none"),
    ),
    "window": Number("beats in the histogram; 0 is the whole song", 0, 1e5, whole=True),
    "factor": Number("each bin starts at the window times this", 0, 1e3),
    "rank": Number("worst rank that enters the histogram", 1, 1e3, whole=True),
    "bonus": Number("votes for the most reliable beat", 0, 1e3),
    "sharpness": Number("log-likelihood per unit of cosine", 0.01, 1e3),
    "bass_weight": Number("of the bass beside the treble", 0, 10),
    "prior_weight": Number("power of the song's own chord probabilities", 0, 10),
    "channels": Number("the network's features per pitch class", 1, 256, whole=True),
    "dilations": Numbers("of the network's layers, in pairs of frames", 1, 256, whole=True),
    "lowest_note": Number("the MIDI number of a spectrum's first bin", 12, 127),
    "octaves": Number("in a spectrum", 1, 10, whole=True),
    "bins_per_octave": Number("in a spectrum", 1, 120, whole=True),
    "hop": Number("seconds per frame of a spectrum", 0.001, 1),
    "sample_rate": Number("whose level a stored CQT has", MIN_SAMPLE_RATE, MAX_SAMPLE_RATE, True),
}


def checked_option(name: str, value: object) -> Any:
    """Check ``value`` and convert it to the option's type. It may be text from a command line."""
    converted = OPTIONS[name].convert(value)
    if converted is None:
        raise UsageError(f"{name} must be {OPTIONS[name]}, not {value!r}")
    return converted


#: Which parts of a step are trained: True for all, False for none, or their names.
Trainable = bool | Collection[str]


def checked_trainable(value: object, available: tuple[str, ...]) -> tuple[str, ...]:
    """The parts named by ``True``, ``False``, ``"templates,noise"`` or a list of names."""
    if isinstance(value, str):
        words = {"true": True, "all": True, "false": False, "none": False}
        value = words.get(value.lower(), value.replace(",", " ").split())
    if isinstance(value, bool):
        return available if value else ()
    if not isinstance(value, list | tuple | set) or any(part not in available for part in value):
        raise UsageError(f"trainable must be true, or any of {', '.join(available)}; not {value!r}")
    return tuple(part for part in available if part in value)
