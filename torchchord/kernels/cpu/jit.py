"""How every CPU kernel is compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, which vectorises them. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}


def jit(function: Callable[..., Any]) -> Any:
    """Cached beside the source or, in a read-only install, in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither can be written to
        return numba.njit(**_OPTIONS)(function)


#: For a kernel's helpers, which become part of it.
inline: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", **_OPTIONS)
