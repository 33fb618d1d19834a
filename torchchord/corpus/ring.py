"""Shared memory through which one worker hands over its samples. It bounds the feed in bytes."""

from __future__ import annotations

import time
from collections import deque
from multiprocessing.context import BaseContext

import numpy as np

#: Samples for all workers together, and the bounds for one. The least holds the longest stretch.
_IN_ALL, _LEAST, _MOST = 1 << 27, 1 << 21, 1 << 23
_POLL_SECONDS = 0.005


class Ring:
    """Written by the worker and read by the owner, in the same order.

    The memory has no name, so nothing is left behind by a killed run.
    """

    def __init__(self, context: BaseContext, workers: int) -> None:
        self._memory = context.RawArray("f", min(max(_IN_ALL // workers, _LEAST), _MOST))
        #: How many spans the owner is done with. A message for each would cost it a system call.
        self._released = context.RawValue("q", 0)
        self._written, self._latest = 0, deque[range]()

    def view(self, span: range) -> np.ndarray:
        return np.frombuffer(self._memory, np.float32)[span.start : span.stop]

    def release(self) -> None:
        """The owner is done with the oldest span."""
        self._released.value += 1

    def write(self, samples: np.ndarray) -> range:
        """Waits until there is room."""
        start = self._latest[-1].stop if self._latest else 0
        start = start if start + len(samples) <= len(self._memory) else 0
        span = range(start, start + len(samples))
        while any(old.start < span.stop and span.start < old.stop for old in self._unread()):
            time.sleep(_POLL_SECONDS)
        self.view(span)[:] = samples
        self._latest.append(span)
        self._written += 1
        return span

    def _unread(self) -> deque[range]:
        while len(self._latest) > self._written - self._released.value:
            self._latest.popleft()
        return self._latest
