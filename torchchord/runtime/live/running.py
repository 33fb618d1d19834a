"""A recogniser's steps on the recent past, which stands in for the whole song."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchchord.core.frames import Frames
from torchchord.core.steps import Wanted
from torchchord.dsp.downsampling import Chunk
from torchchord.features.front_end import FrontEnd, Lowered
from torchchord.model.recognizer import Recognizer, score
from torchchord.temporal.em import ChordPrior

#: The frames from which tuning and level are estimated (20 s), and a song's chord prior (60 s).
_HEARD, _SCORED = 216, 646
#: Frames that are finished again for a while, since the tuning around them gets clearer. Of those
#: before them, every so many are enough to tell the tuning and the level.
_REFINISHED, _THINNING = 4, 4


class _Past:
    """The last so many frames of (1, time, ...) values, of which the newest may be revised."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.values = torch.empty(1, 0)

    def extend(self, newest: Tensor, added: int) -> Tensor:
        """``newest`` ends with the ``added`` frames, and replaces those before them."""
        kept = self.values.shape[1] + added - newest.shape[1]
        if kept > 0:
            newest = torch.cat([self.values[:, :kept], newest], 1)
        self.values = newest[:, -self._most :]
        return self.values


class RunningScores:
    """From downsampled samples to the log-probabilities of the newest ``count`` frames.

    Of the temporal steps they pass only the chord prior, whose EM runs on the recent past.
    """

    def __init__(self, model: Recognizer, device: torch.device, count: int) -> None:
        assert isinstance(model.features, FrontEnd)
        self._model, self._front_end, self._device = model, model.features, device
        self._count = count
        self._priors = [step for step in model.temporal if isinstance(step, ChordPrior)]
        self._spectrum, self._chroma, self._notes = (_Past(_HEARD) for _ in range(3))
        self._scores = _Past(_SCORED)

    def advance(self, chunk: Chunk) -> np.ndarray:
        """(frames, labels), of the chunk's frames and up to ``count - 1`` before them."""
        added = chunk.frames
        count = self._count + added - 1
        scored, _ = score(self._model, self._finish(chunk), None, Wanted(newest=count))
        frames = self._frames(self._scores.extend(scored.values, added))
        for prior in self._priors:
            frames = prior(frames)
        return frames.values[0, -count:].numpy(force=True)

    def _frames(self, values: Tensor) -> Frames:
        return Frames.from_hop(values, hop=self._front_end.hop)

    def _finish(self, chunk: Chunk) -> Frames:
        front_end, added = self._front_end, chunk.frames
        samples = torch.from_numpy(chunk.samples)[None].to(self._device)
        lengths = torch.full((1,), added * front_end.stride, device=self._device)
        analysed = front_end.analyse(Lowered(samples, lengths, chunk.sample_rate))
        spectrum = self._spectrum.extend(analysed.values, added)
        count = _REFINISHED + added
        # One more frame stays whole, since a front end may average over neighbours.
        thinned = torch.cat([spectrum[:, : -count - 1 : _THINNING], spectrum[:, -count - 1 :]], 1)
        fresh = front_end.finish(self._frames(thinned), fixed_hop=True)
        chroma = self._frames(self._chroma.extend(fresh.values[:, -count:], added))
        if fresh.notes is None:
            return chroma
        return chroma.with_notes(self._notes.extend(fresh.notes[:, -count:], added))
