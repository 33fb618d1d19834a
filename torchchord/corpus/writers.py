"""Threads that write the outputs, so that the device does not wait for the disk."""

from __future__ import annotations

import contextlib
import sys
from collections import deque
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue
from threading import Thread

from torchchord.corpus.jobs import Outcome

_THREADS = 4

Write = Callable[[], Outcome]
Reply = SimpleQueue[Outcome | BaseException]


class Writers:
    """Gives the outcomes in the order of their writes.

    A Ctrl-C within ``ThreadPoolExecutor`` can leave one of its locks held, and its shutdown then
    never ends. ``SimpleQueue`` is written in C, and cannot be interrupted halfway.
    """

    def __init__(self) -> None:
        self._writes = SimpleQueue[tuple[Write, Reply] | None]()
        self._replies, self._threads = deque[Reply](), list[Thread]()

    def submit(self, write: Write) -> None:
        while len(self._threads) < _THREADS:  # started late, so that workers are forked first
            thread = Thread(target=self._serve, daemon=True)
            thread.start()
            self._threads.append(thread)
        self._replies.append(reply := Reply())
        self._writes.put((write, reply))

    def outcomes(self, most_left: int) -> Iterator[Outcome]:
        """The outcomes that are ready. It waits until at most ``most_left`` writes remain."""
        while self._replies and (len(self._replies) > most_left or not self._replies[0].empty()):
            reply = self._replies.popleft().get()
            if isinstance(reply, BaseException):
                raise reply
            yield reply

    def close(self) -> None:
        """Writes that have begun are finished, and the others dropped."""
        with contextlib.suppress(Empty):
            while True:
                self._writes.get_nowait()
        self._writes.put(None)
        if not sys.is_finalizing():  # by then the threads no longer run
            for thread in self._threads:
                thread.join()

    def _serve(self) -> None:
        for write, reply in iter(self._writes.get, None):
            try:
                reply.put(write())
            except BaseException as error:
                reply.put(error)
        self._writes.put(None)  # for the next thread
