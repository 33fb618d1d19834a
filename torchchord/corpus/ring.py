"""Shared memory through which one worker hands over its samples. It bounds the feed in bytes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from multiprocessing.context import BaseContext

import numpy as np

#: Samples for all workers together, and the bounds for one. The least holds the longest stretch.
_IN_ALL, _LEAST, _MOST = 1 << 27, 1 << 21, 1 << 23


class Ring:
    """Written by the worker and read by the owner, in the same order.

    The memory has no name, so nothing is left behind by a killed run.
    """

    def __init__(self, context: BaseContext, workers: int) -> None:
        self._memory = context.RawArray("f", min(max(_IN_ALL // workers, _LEAST), _MOST))
        self._unread: deque[range] = deque()

    def view(self, span: range) -> np.ndarray:
        return np.frombuffer(self._memory, np.float32)[span.start : span.stop]

    def write(self, samples: np.ndarray, wait_for_one: Callable[[], object]) -> range:
        """``wait_for_one`` returns once for each span that the owner is done with."""
        start = self._unread[-1].stop if self._unread else 0
        start = start if start + len(samples) <= len(self._memory) else 0
        span = range(start, start + len(samples))
        while any(old.start < span.stop and span.start < old.stop for old in self._unread):
            wait_for_one()
            self._unread.popleft()
        self.view(span)[:] = samples
        self._unread.append(span)
        return span
