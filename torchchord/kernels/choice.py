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

from torchchord.errors import UsageError, first_line

Kernel = Callable[..., Any]

#: The seconds that loading the CPU's kernels takes: in all, and once numba has been imported.
LOADING_SECONDS, _LOADING_WITH_NUMBA = 1.0, 0.05
_LIBRARIES = {"cpu": "numba", "cuda": "triton"}

#: The seconds that kernels would have saved this process so far.
_forgone = 0.0
_failed: set[tuple[str, str]] = set()
_barred = contextvars.ContextVar("barred", default=False)


@contextlib.contextmanager
def without_kernels() -> Iterator[None]:
    """For work that cannot stall while a kernel is loaded or compiled."""
    token = _barred.set(True)
    try:
        yield
    finally:
        _barred.reset(token)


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

    A process keeps to the plain path until that has cost it as much as numba's start would. So a
    short run never waits for numba, and a long one loses no more than that.
    """
    global _forgone
    mode = setting()
    if mode == "off" or _barred.get() or not installed(device_type):
        return False
    if mode == "on" or device_type != "cpu":
        return True
    _forgone += saving
    return _forgone >= (_LOADING_WITH_NUMBA if "numba" in sys.modules else LOADING_SECONDS)


@contextlib.contextmanager
def unless_it_fails(name: str, device_type: str) -> Iterator[None]:
    """For a kernel's use. An error only ends the block, with a warning, and retires the kernel."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a compiler's errors have no common kind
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
    package, (module, function) = "cpu" if device_type == "cpu" else "gpu", name.split(".")
    with unless_it_fails(name, device_type):
        return getattr(importlib.import_module(f"torchchord.kernels.{package}.{module}"), function)
    return None


def find_kernel(name: str, device_type: str, saving: float) -> Kernel | None:
    """The kernel ``module.function`` for a type of device, or None for the plain path."""
    usable = (name, device_type) not in _failed and kernels_pay(device_type, saving)
    return _kernel(name, device_type) if usable and _imports(device_type) else None


def prepare_for(saving: float) -> str | None:
    """Before a run of known size. If kernels will pay, workers forked later have numba already.

    Returns advice if they would pay, but numba is not there.
    """
    if setting() == "off" or saving < LOADING_SECONDS:
        return None
    if not installed("cpu"):
        return 'a run this long is faster with the extra "fast": pip install numba'
    if kernels_pay("cpu", saving):
        _imports("cpu")
    return None
