"""Tuning the host's memory allocator. Nothing here imports torch."""

import numpy as np


def keep_freed_memory() -> None:
    """Stop glibc from handing each block back to the system, only to fault it in again.

    It raises its thresholds to the size of the largest mapping freed, up to 32 MB.
    """
    np.empty(31 << 20, np.uint8)
