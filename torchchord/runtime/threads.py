"""Limiting the threads that torch uses for one call, but not for the rest of the process."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Iterator

import torch


@functools.cache
def _torch_library() -> ctypes.CDLL:
    """Looking up a function here also searches the OpenMP and the MKL that torch has loaded."""
    return ctypes.CDLL(torch._C.__file__)  # noqa: SLF001


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Let torch use ``count`` threads for the calling thread's operations.

    ``torch.set_num_threads`` also sets the number with which every new thread starts, and such a
    thread keeps that number. OpenMP and MKL have settings that hold for one thread alone.
    """
    # A thread's first call of ``get_num_threads`` overwrites its OpenMP and MKL settings, so that
    # call comes before we change them.
    before, library = torch.get_num_threads(), _torch_library()
    set_threads = getattr(library, "omp_set_num_threads", torch.set_num_threads)
    set_mkl_threads = getattr(library, "MKL_Set_Num_Threads_Local", None)
    with contextlib.ExitStack() as stack:
        if count != before:
            set_threads(count)
            stack.callback(set_threads, before)
        if set_mkl_threads:
            stack.callback(set_mkl_threads, set_mkl_threads(count))
        yield
