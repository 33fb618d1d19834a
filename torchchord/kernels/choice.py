"""Whether to use a kernel. Nothing here imports numba, Triton or torch until one is used."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torchchord.core.errors import UsageError, first_line

Kernel = Callable[..., Any]

#: The seconds that loading the CPU's kernels takes: in all, and once numba has been imported.
LOADING_SECONDS, _LOADING_WITH_NUMBA = 1.0, 0.05
_LIBRARIES = {"cpu": "numba", "cuda": "triton"}

#: The seconds that kernels would have saved this process so far.
_forgone = 0.0
_failed: set[tuple[str, str]] = set()
_numba = contextvars.ContextVar[bool | None]("numba", default=None)


@contextlib.contextmanager
def using_numba(chosen: bool | None) -> Iterator[None]:
    """Meanwhile the CPU's kernels are used always, or never; or for None, once they pay."""
    token = _numba.set(chosen)
    try:
        yield
    finally:
        _numba.reset(token)


def setting() -> str:
    value = os.environ.get("TORCHCHORD_KERNELS") or "auto"
    if value not in ("auto", "on", "off"):
        raise UsageError(f"TORCHCHORD_KERNELS must be auto, on or off, not {value!r}")
    return value


@functools.cache
def installed(device_type: str) -> bool:
    library = _LIBRARIES.get(device_type)
    try:
        return library is not None and importlib.util.find_spec(library) is not None
    except ValueError:  # blocked in sys.modules
        return False


def kernels_pay(device_type: str, saving: float) -> bool:
    """Whether to use a kernel for work on which it would save about so many seconds.

    The savings that a process has gone without add up, until they pass the time that numba takes to
    load. So short work never waits for numba, and long work loses no more than that time.
    """
    global _forgone
    if setting() == "off" or not installed(device_type):
        return False
    if device_type == "cpu" and (chosen := _numba.get()) is not None:
        return chosen
    if setting() == "on" or device_type != "cpu":
        return True
    _forgone += saving
    return _forgone >= (_LOADING_WITH_NUMBA if "numba" in sys.modules else LOADING_SECONDS)


@contextlib.contextmanager
def unless_it_fails(name: str, device_type: str, *passed_on: type[Exception]) -> Iterator[None]:
    """For a kernel's use. An error only ends the block, with a warning, and retires the kernel."""
    try:
        yield
    except Exception as error:  # a compiler's errors have no common kind
        if isinstance(error, (MemoryError, *passed_on)):
            raise
        _failed.add((name, device_type))
        message = f"{name} is not used on {device_type}, which is slower ({first_line(error)})"
        warnings.warn(message, RuntimeWarning, stacklevel=1)


@functools.cache
def _imports(device_type: str) -> bool:
    """It may not, as numba beside too new a numpy."""
    with unless_it_fails(_LIBRARIES[device_type], device_type):
        return bool(importlib.import_module(_LIBRARIES[device_type]))
    return False


@functools.cache
def _kernel(name: str, device_type: str) -> Kernel | None:
    package, (module, function) = "cpu" if device_type == "cpu" else "gpu", name.rsplit(".", 1)
    with unless_it_fails(name, device_type):
        return getattr(importlib.import_module(f"torchchord.kernels.{package}.{module}"), function)
    return None


def find_kernel(name: str, device_type: str, saving: float) -> Kernel | None:
    """The kernel ``module.function`` for a type of device, or None for the plain path."""
    usable = (name, device_type) not in _failed and kernels_pay(device_type, saving)
    return _kernel(name, device_type) if usable and _imports(device_type) else None


def choose_numba(saving: float) -> bool:
    """For a whole run. If it is chosen, workers that are forked later have numba already."""
    return kernels_pay("cpu", saving) and _imports("cpu")


def numba_is_missed(saving: float) -> bool:
    return saving >= LOADING_SECONDS and setting() != "off" and not installed("cpu")
