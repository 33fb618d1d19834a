"""Spelling each new chord for the key of those before it."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from torchchord.core.transcription import Transcription
from torchchord.music.spelling import respelled
from torchchord.runtime.live.listener import Change

#: The chords that are remembered, and the seconds for which the newest is taken to last.
_REMEMBERED, _NEWEST_SECONDS = 64, 2.0


class Speller:
    def __init__(self) -> None:
        self._recent = deque[Change](maxlen=_REMEMBERED)

    def __call__(self, change: Change) -> Change:
        self._recent.append(change)
        edges = np.array([*(old.time for old in self._recent), change.time + _NEWEST_SECONDS])
        song = Transcription(np.c_[edges[:-1], edges[1:]], [old.label for old in self._recent])
        return replace(change, label=respelled(song, "key", 0).labels[-1])
