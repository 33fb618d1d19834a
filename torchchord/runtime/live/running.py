"""A recogniser's steps on live audio, where the recent past stands in for the whole song."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.core.frames import Frames
from torchchord.core.steps import Wanted
from torchchord.dsp.downsampling import Chunk
from torchchord.features.front_end import FrontEnd, Lowered
from torchchord.model.recognizer import Recognizer, score
from torchchord.temporal.filters import LowPass, Median
from torchchord.temporal.hmm.model import HMM
from torchchord.temporal.hmm.transitions import StayOrSwitch
from torchchord.temporal.priors import ChordPrior

#: The frames from which tuning and level are estimated (20 s), and a song's chord prior (60 s).
_HEARD, _SCORED = 216, 646
#: The four newest frames get their chroma recomputed, as the tuning estimate improves. Of the
#: older frames, every fourth is enough to estimate the tuning and the level.
_REFINISHED, _THINNING = 4, 4
#: Live scores lack the audio that follows them, so they count for less than a whole song's.
_TRUST = 0.25
#: Where the decoder replaces a filter, a change costs this much per frame of the filter's width.
_COST_PER_FRAME = 1.25
#: The lead that another label needs over the current label, as a share of a change's cost.
_LOYALTY = 0.25


@functools.lru_cache(maxsize=16)
def _times(count: int, hop: float, dtype: torch.dtype, device: torch.device) -> Frames:
    """Frames without values. Live audio needs the same few sizes again and again."""
    return Frames.from_hop(torch.empty(1, count, 0, dtype=dtype, device=device), hop=hop)


class _Past:
    """The last ``most`` frames of (1, time, ...) values. The newest frames may be revised."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.values = torch.empty(1, 0)

    def extend(self, newest: Tensor, added: int) -> Tensor:
        """Append the last ``added`` frames of ``newest``. Its other frames replace stored ones."""
        kept = self.values.shape[1] + added - newest.shape[1]
        if kept > 0:
            newest = torch.cat([self.values[:, :kept], newest], 1)
        self.values = newest[:, -self._most :]
        return self.values


class RunningScores:
    """From downsampled samples to the log-probabilities of the newest ``count`` frames.

    The only temporal step that runs here is the chord prior, whose EM sees the recent past.
    """

    def __init__(self, model: Recognizer, device: torch.device, count: int) -> None:
        assert isinstance(model.features, FrontEnd)
        self._model, self._front_end, self._device = model, model.features, device
        self._count = count
        self._priors = [step for step in model.temporal if isinstance(step, ChordPrior)]
        self._spectrum, self._chroma, self._notes = (_Past(_HEARD) for _ in range(3))
        self._scores = _Past(_SCORED)

    def advance(self, chunk: Chunk) -> np.ndarray:
        """The (frames, labels) scores of the chunk, and of up to ``count - 1`` earlier frames."""
        added = chunk.frames
        count = self._count + added - 1
        scored, _ = score(self._model, self._finish(chunk), None, Wanted(newest=count))
        frames = self._frames(self._scores.extend(scored.values, added))
        for prior in self._priors:
            frames = prior(frames)
        return frames.values[0, -count:].numpy(force=True)

    def _frames(self, values: Tensor) -> Frames:
        times = _times(values.shape[1], self._front_end.hop, values.dtype, values.device)
        return times.with_values(values)

    def _finish(self, chunk: Chunk) -> Frames:
        front_end, added = self._front_end, chunk.frames
        samples = torch.from_numpy(chunk.samples)[None].to(self._device)
        lengths = torch.full((1,), added * front_end.stride, device=self._device)
        analysed = front_end.analyse(Lowered(samples, lengths, chunk.sample_rate))
        spectrum = self._spectrum.extend(analysed.values, added)
        count = _REFINISHED + added
        # One more frame is not thinned out, since a front end may average over neighbours.
        thinned = torch.cat([spectrum[:, : -count - 1 : _THINNING], spectrum[:, -count - 1 :]], 1)
        fresh = front_end.finish(self._frames(thinned), fixed_hop=True)
        chroma = self._frames(self._chroma.extend(fresh.values[:, -count:], added))
        if fresh.notes is None:
            return chroma
        return chroma.with_notes(self._notes.extend(fresh.notes[:, -count:], added))


def carried(weights: np.ndarray, cost: float) -> np.ndarray:
    """One step of Viterbi where all changes have the same ``cost``: each label's best weight."""
    return np.maximum(weights - weights.max(), -cost)


class FixedLag:
    """Fixed-lag Viterbi: a frame gets the label of the best path through all frames so far.

    Args:
        evidence: the weight of a frame's log-probabilities.
        cost: of a change of label.
        loyalty: the lead that another label needs. A change cannot be taken back, so without a
            lead each close call would report two changes.
    """

    def __init__(self, evidence: float, cost: float, loyalty: float) -> None:
        self._evidence, self._cost, self._loyalty = evidence, cost, loyalty
        self._past: np.ndarray | float = 0.0
        self._label: int | None = None

    def decide(self, scores: np.ndarray) -> int:
        """Decide the next frame. It is the first of the (frames, labels) ``scores``."""
        weights = self._evidence * scores.astype(float)
        future = np.zeros(scores.shape[1])
        for later in weights[:0:-1]:
            future = carried(future + later, self._cost)
        present = self._past + weights[0]
        self._past = carried(present, self._cost)
        through = present + future
        if self._label is not None:
            through[self._label] += self._loyalty
        self._label = int(through.argmax())
        return self._label


def in_place_of(step: nn.Module, labels: int, hop: float) -> FixedLag:
    """A fixed-lag decoder that smooths about as much as ``step``, a method's last temporal step."""
    evidence, cost = 1.0, 0.0
    if isinstance(step, HMM):
        frame = Frames.from_hop(torch.zeros(1, 1, labels, dtype=torch.float32), hop=hop)
        transitions = step.log_transitions(frame)
        assert isinstance(transitions, StayOrSwitch) and step.evidence is not None
        evidence, cost = _TRUST * step.evidence * hop, float(transitions.stay - transitions.switch)
    elif isinstance(step, LowPass | Median):
        cost = _COST_PER_FRAME * step.seconds / hop
    return FixedLag(evidence, cost, _LOYALTY * cost)
