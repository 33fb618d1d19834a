"""Making any module fit one of the kinds in ``steps``."""

from __future__ import annotations

import inspect
from typing import Any, TypeVar, cast

from torch import nn

from torchchord.core.errors import UsageError
from torchchord.core.steps import FeatureStep, ScoringStep, TemporalStep, Wanted

Kind = TypeVar("Kind", FeatureStep, ScoringStep, TemporalStep)


class _Adapter:
    """A module gets those named arguments that its ``forward`` has.

    Its ``offer``, which takes the inputs and then the ``wanted``, is tried first if there is one.
    That answers None for "call me as usual".
    """

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self.find_beats = getattr(module, "find_beats", lambda chroma: None)
        self.labels_taken = getattr(module, "labels_taken", None)

    def __call__(self, *inputs: Any, wanted: Wanted, **named: Any) -> Any:
        module, takes = self._module, inspect.signature(self._module.forward).parameters
        rate = named.get("sample_rate")
        if "sample_rate" not in takes and rate not in (None, getattr(module, "sample_rate", None)):
            name = type(module).__name__
            raise UsageError(f"{name} takes no sample_rate, and is not for {rate} Hz")
        given = {key: value for key, value in named.items() if key in takes and value is not None}
        result = None
        if offer := getattr(module, "offer", None):
            lengths = [named["lengths"]] if "lengths" in named else []
            others = {key: value for key, value in given.items() if key != "lengths"}
            result = offer(*inputs, *lengths, wanted, **others)
        return module(*inputs, **given) if result is None else result


def adapted(module: nn.Module, kind: type[Kind]) -> Kind:
    """The module itself if it is of that kind, and has no older ``forward`` or ``offer`` put in."""
    offer = getattr(module, "offer", None)
    ours = offer is None or getattr(offer, "__module__", "").startswith("torchchord.")
    if (
        isinstance(module, kind)
        and ours
        and "wanted" in inspect.signature(module.forward).parameters
    ):
        return module
    return cast(Kind, _Adapter(module))
