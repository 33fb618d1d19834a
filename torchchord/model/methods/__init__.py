"""The named systems. This is the only package that picks steps.

The step packages import torch on first use only, so listing and checking methods is fast.
"""

from __future__ import annotations

from torchchord.core.errors import UsageError
from torchchord.model.methods.hmms import DNCOF, BeatHMM, Histogram, Neural, PriorHMM
from torchchord.model.methods.method import Method
from torchchord.model.methods.templates import (
    OGF1,
    OGF2,
    PCRGamma,
    PCRGaussian,
    PCRPoisson,
    Template,
)

DEFAULT_METHOD = Neural.name

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        PCRGamma(),
        PCRGaussian(),
        PCRPoisson(),
        OGF1(),
        OGF2(),
        Template(),
        BeatHMM(),
        DNCOF(),
        Histogram(),
        PriorHMM(),
        Neural(),
    )
}


def named_method(name: str | None) -> Method:
    if name is not None and not (isinstance(name, str) and name in METHODS):
        raise UsageError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return METHODS[name or DEFAULT_METHOD]
