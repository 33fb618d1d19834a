"""Whether to use a kernel. Nothing here imports numba, Triton or torch until one is used."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torchchord.core.errors import UsageError, first_line

Kernel = Callable[..., Any]

_LIBRARIES = {"cpu": "numba", "cuda": "triton"}

_failed: set[tuple[str, str]] = set()
_numba = contextvars.ContextVar("numba", default=True)


@contextlib.contextmanager
def using_numba(chosen: bool) -> Iterator[None]:
    """With False, no numba kernel runs inside the block. Without such a block, they all do."""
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


def kernels_allowed(device_type: str) -> bool:
    """Whether the kernels' library is installed, and nothing has turned them off.

    The answer never depends on earlier work, because a kernel rounds in its own way.
    """
    return setting() != "off" and installed(device_type) and (device_type != "cpu" or _numba.get())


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


def find_kernel(name: str, device_type: str) -> Kernel | None:
    """The kernel ``module.function`` for a type of device, or None if the plain path must run."""
    usable = (name, device_type) not in _failed and kernels_allowed(device_type)
    return _kernel(name, device_type) if usable and _imports(device_type) else None


def load_numba() -> bool:
    """Import numba if it is allowed, so that forked workers inherit it. Says whether it loaded."""
    return kernels_allowed("cpu") and _imports("cpu")
