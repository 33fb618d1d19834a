"""The random numbers that a network's weights start from."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator

import torch
from torch import Tensor

_generator = contextvars.ContextVar[torch.Generator | None]("generator", default=None)


def randn(*shape: int) -> Tensor:
    return torch.randn(shape, generator=_generator.get())


@contextlib.contextmanager
def own_generator() -> Iterator[None]:
    """Inside the block, ``randn`` draws from a new generator, so the user's does not advance.

    ``fork_rng`` restores the global generator afterwards, so other threads would repeat draws.
    """
    token = _generator.set(torch.Generator())
    try:
        yield
    finally:
        _generator.reset(token)
