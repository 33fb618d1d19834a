"""The base class of the methods. A method holds its options as fields, and builds its steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torchchord
from torchchord import features
from torchchord.core.errors import UsageError
from torchchord.core.options import checked_option, checked_trainable

if TYPE_CHECKING:
    from torch import nn

    from torchchord.model.recognizer import Recognizer

#: The folder of the weights that come with the package.
SHIPPED = Path(__file__).parents[1] / "data"


class Task(NamedTuple):
    """What a method's steps are built for."""

    sample_rate: int | None
    labels: tuple[str, ...]
    inversions: bool
    #: The pitch of A in Hz, if it is not to be estimated.
    tuning: float | None = None


class Steps(NamedTuple):
    features: nn.Module
    scorer: nn.Module
    temporal: list[nn.Module]
    #: The share of a song's mean level under which a frame is ``N``.
    silence: float
    #: Whether the scores are sure enough to place a change within a frame.
    fine_edges: bool = False


def kinds_of(module: nn.Module) -> list[type]:
    """The classes of a module and its parts, apart from a beat tracker."""
    parts = module.named_modules()
    return [type(part) for name, part in parts if not name.startswith("beat_tracker")]


@dataclass(frozen=True, kw_only=True)
class Method:
    """A named system. ``options.OPTIONS`` says what each field means and may be."""

    name: ClassVar[str]
    summary: ClassVar[str]
    #: The hop that a trained scorer needs.
    hop: ClassVar[float | None] = None
    #: Whether stored weights also work with chord qualities that they were not trained on.
    any_vocabulary: ClassVar[bool] = False
    #: Whether it can follow live audio.
    live: ClassVar[bool] = False

    trainable: tuple[str, ...] = ()

    def steps(self, task: Task) -> Steps:
        raise NotImplementedError

    def build(self, task: Task) -> Recognizer:
        steps = self.steps(task)._asdict()
        model = torchchord.Recognizer(
            **steps, vocabulary=task.labels, hop=self.hop, inversions=task.inversions
        )
        model.recipe = (self.name, asdict(self))
        return model

    @property
    def parts(self) -> tuple[str, ...]:
        """What can be made trainable."""
        return ("fold",)

    @property
    def shipped(self) -> tuple[str, ...]:
        """The files in ``SHIPPED`` that the steps are built from."""
        return () if getattr(self, "scorer", "dot") == "dot" else ("scorers.npz",)

    @property
    def starts_trained(self) -> bool:
        """Whether the method can recognise chords without weights of the user's own."""
        return True

    @property
    def defaults(self) -> dict[str, Any]:
        """The default value of each of the method's options."""
        return {key: value for key, value in asdict(type(self)()).items() if key != "trainable"}

    def learning(self, *parts: str) -> tuple[str, ...]:
        """The names in ``parts`` that the user has made trainable."""
        return tuple(part for part in parts if part in self.trainable)

    def with_options(self, given: Mapping[str, Any]) -> Self:
        """A copy with the ``given`` options checked and set. Values may be command-line text."""
        known, options = [*self.defaults, "trainable"], {}
        for key, value in given.items():
            if key not in known:
                valid = ", ".join(known)
                raise UsageError(f"{self.name} has no option {key!r}; its options are {valid}")
            if key != "trainable":
                options[key] = checked_option(key, value)
        method = replace(self, **options)
        trainable = checked_trainable(given.get("trainable", self.trainable), method.parts)
        return replace(method, trainable=trainable)


@dataclass(frozen=True, kw_only=True)
class WithFrontEnd(Method):
    """A method that works on any chroma."""

    front_end: str = "cqt"

    @property
    def parts(self) -> tuple[str, ...]:
        return ("fold",) if self.front_end == "nnls" else ("kernels", "fold")

    def chroma(self, task: Task) -> nn.Module:
        trainable = self.learning("kernels", "fold")
        if self.front_end == "nnls":
            return features.NNLSChroma(task.sample_rate, tuning=task.tuning, trainable=trainable)
        constant_q = features.CQTChroma if self.front_end == "cqt" else features.ReferenceChroma
        return constant_q(
            task.sample_rate, bass=task.inversions, tuning=task.tuning, trainable=trainable
        )
