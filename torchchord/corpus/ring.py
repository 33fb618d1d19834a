"""Shared memory through which one worker hands over its samples. It bounds the feed in bytes."""

from __future__ import annotations

import os
import sys
import tempfile
import time
import weakref
from collections import deque
from multiprocessing.heap import Arena
from typing import BinaryIO

import numpy as np

#: Ring sizes in samples: the total, and the limits per worker. ``_LEAST`` fits any chunk.
_IN_ALL, _LEAST, _MOST = 1 << 27, 1 << 21, 1 << 23
_POLL_SECONDS = 0.005
#: Bytes before the samples, for the count of spans that the device worker is done with.
_HEADER = 64


def _unnamed_file() -> BinaryIO:
    """On Linux it lies in no file system, so the size of ``/dev/shm`` is no limit."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("torchchord"), "r+b")
    return tempfile.TemporaryFile()


def _shared_memory(size: int) -> Arena:
    """Zeros that can be handed to a new process. An ``OSError`` says that there is no room."""
    if sys.platform == "win32":
        return Arena(size)
    with _unnamed_file() as file:
        file.write(bytes(size))  # allocate now: running out of room later causes a bus error
        file.flush()
        arena = Arena(size, os.dup(file.fileno()))
    weakref.finalize(arena, os.close, arena.fd)
    return arena


class Ring:
    """Written by the worker and read by the device worker, in the same order.

    The memory has no name, so nothing is left behind by a killed run.
    """

    def __init__(self, workers: int) -> None:
        self._size = min(max(_IN_ALL // workers, _LEAST), _MOST)
        self._memory = _shared_memory(_HEADER + 4 * self._size)
        self._written, self._latest = 0, deque[range]()

    @property
    def _released(self) -> np.ndarray:
        """The count of released spans. It is shared, since each message costs a system call."""
        return np.frombuffer(self._memory.buffer, np.int64, 1)

    @property
    def memory(self) -> np.ndarray:
        return np.frombuffer(self._memory.buffer, np.uint8)

    def view(self, span: range) -> np.ndarray:
        return np.frombuffer(self._memory.buffer, np.float32, len(span), _HEADER + 4 * span.start)

    def release(self) -> None:
        """The device worker is done with the oldest span."""
        self._released[0] += 1

    def write(self, samples: np.ndarray) -> range:
        """Waits until there is room."""
        start = self._latest[-1].stop if self._latest else 0
        start = start if start + len(samples) <= self._size else 0
        span = range(start, start + len(samples))
        while any(old.start < span.stop and span.start < old.stop for old in self._unread()):
            time.sleep(_POLL_SECONDS)
        self.view(span)[:] = samples
        self._latest.append(span)
        self._written += 1
        return span

    def _unread(self) -> deque[range]:
        while len(self._latest) > self._written - self._released[0]:
            self._latest.popleft()
        return self._latest
