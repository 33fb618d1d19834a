"""The methods by name."""

from __future__ import annotations

from torchchord.core.errors import UsageError
from torchchord.model.methods import hmms, templates
from torchchord.model.methods.method import Method

DEFAULT_METHOD = hmms.Neural.name

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        templates.PCRGamma(),
        templates.PCRGaussian(),
        templates.PCRPoisson(),
        templates.OGF1(),
        templates.OGF2(),
        templates.Template(),
        hmms.BeatHMM(),
        hmms.DNCOF(),
        hmms.Histogram(),
        hmms.PriorHMM(),
        hmms.Neural(),
    )
}


def named_method(name: str | None) -> Method:
    if name is not None and not (isinstance(name, str) and name in METHODS):
        raise UsageError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return METHODS[name or DEFAULT_METHOD]
