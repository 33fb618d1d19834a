"""The short piece that the demo and the benchmark play."""

from __future__ import annotations

import numpy as np

from torchchord.cli.synthesis.band import perform
from torchchord.core.transcription import Transcription

_PROGRESSION = "C:maj A:min F:maj G:maj E:min A:min D:min G:maj F:maj C:maj".split()
_BAR_SECONDS = 2.0


def demo_piece(rate: int = 44100) -> tuple[np.ndarray, Transcription]:
    """Twenty seconds of chords, bass, melody and drums, and the true chords."""
    edges = _BAR_SECONDS * np.arange(len(_PROGRESSION) + 1)
    truth = Transcription(np.column_stack([edges[:-1], edges[1:]]), _PROGRESSION)
    return perform(truth, rate, seed=0), truth
