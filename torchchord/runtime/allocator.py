"""Tuning the host's memory allocator. Nothing here imports torch."""

import ctypes
import functools
import os
import platform

#: Each setting's ``mallopt`` number and value. Trim is a batch's size, and mmap is glibc's maximum.
_SETTINGS = {"MALLOC_TRIM_THRESHOLD_": (-1, 256 << 20), "MALLOC_MMAP_THRESHOLD_": (-3, 32 << 20)}


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each block back to the system, only to fault it in again.

    This holds for the whole process and cannot be undone, so only our own processes call it.
    """
    by_user = _SETTINGS.keys() & os.environ or "glibc.malloc." in os.getenv("GLIBC_TUNABLES", "")
    if platform.libc_ver()[0] == "glibc" and not by_user:
        for setting in _SETTINGS.values():
            ctypes.CDLL(None).mallopt(*setting)


@functools.cache
def free_a_large_block() -> None:
    """Gains about half as much as ``keep_freed_memory``, and changes no setting of the process.

    Unless the user has tuned it, glibc reuses blocks up to the largest size that it has seen freed.
    """
    bytes(31 << 20)
