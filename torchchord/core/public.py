"""Keeping the paths of private modules out of pickles. This file does not import torch."""

import functools
import sys
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(kind: Class) -> Class:
    """Make pickles refer to a class through the public package that exports it, if any does."""
    for package in ("torchchord", ".".join(kind.__module__.split(".")[:2])):
        if kind.__name__ in getattr(sys.modules[package], "__all__", ()):
            kind.__module__ = package
    return kind


def is_private(value: object) -> bool:
    """Whether a pickle of this object, function or ``partial`` would name a private module."""
    named = value.func if isinstance(value, functools.partial) else value
    path = str(getattr(named, "__module__", "")).split(".")
    return path[0] == "torchchord" and len(path) > 2
