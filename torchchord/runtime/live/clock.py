"""Telling audio that was lost from audio that is only late, by when its blocks arrive.

A sound system may say that it has overrun, but not by how much, and some do not say it at all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: Seconds by which a block may be late in the ordinary way.
_JITTER = 0.15
#: A backlog comes all at once, so what has not come after so many seconds is lost.
_PATIENCE = 0.3
#: A sound card's clock may be slower than the computer's by this share.
_DRIFT = 1e-3


class TimedBlock(NamedTuple):
    #: (samples, channels).
    samples: np.ndarray
    #: On a steady clock, in seconds.
    time: float
    #: Whether the sound system says that samples before these were lost.
    overrun: bool = False


class Gap(NamedTuple):
    samples: int


class Clock:
    """Passes blocks on, with a :class:`Gap` wherever some were lost."""

    def __init__(self, rate: int) -> None:
        self._rate, self._samples = rate, 0
        #: When the first sample would have come, going by the most punctual of recent blocks.
        self._start: float | None = None
        self._held: list[TimedBlock] = []
        self._least_lateness = np.inf

    def admit(self, block: TimedBlock) -> list[np.ndarray | Gap]:
        self._samples += len(block.samples)
        start = block.time - self._samples / self._rate
        self._start = start if self._start is None else self._start
        lateness = start - self._start
        self._held.append(block)
        # Blocks from before an overrun cannot show how much it took.
        self._least_lateness = lateness if block.overrun else min(self._least_lateness, lateness)
        overruns = [index for index, held in enumerate(self._held) if held.overrun]
        if lateness <= _JITTER and not overruns:
            self._start += min(lateness, _DRIFT * len(block.samples) / self._rate)
            return self.release()
        if block.time - self._held[overruns[0] if overruns else 0].time < _PATIENCE:
            return []
        lost = max(0, round(self._least_lateness * self._rate))
        blocks = self.release()
        self._samples += lost
        blocks.insert(overruns[0] if overruns else 0, Gap(lost))
        return blocks

    def release(self) -> list[np.ndarray | Gap]:
        """The blocks that were held back."""
        held, self._held, self._least_lateness = self._held, [], np.inf
        return [block.samples for block in held]
