"""Choosing each frame's label for good, a fixed number of frames behind the newest."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

from torchchord.core.frames import Frames
from torchchord.temporal.filters import LowPass, Median
from torchchord.temporal.hmm.model import HMM
from torchchord.temporal.hmm.transitions import StayOrSwitch

#: Scores that have not heard what follows count for less than in a whole song.
_TRUST = 0.25
#: In place of a filter, what a change costs for each frame of its width.
_COST_PER_FRAME = 1.25
#: As a share of a change's cost.
_LOYALTY = 0.25


def carried(weights: np.ndarray, cost: float) -> np.ndarray:
    """Viterbi's step where every change has one ``cost``: the best way into each label."""
    return np.maximum(weights - weights.max(), -cost)


class FixedLag:
    """Gives the label through which the best path over all frames so far runs.

    Args:
        evidence: the weight of a frame's log-probabilities.
        cost: of a change of label.
        loyalty: what another label must be ahead by. A change cannot be taken back, so without
            this each close call would leave two.
    """

    def __init__(self, evidence: float, cost: float, loyalty: float) -> None:
        self._evidence, self._cost, self._loyalty = evidence, cost, loyalty
        self._past: np.ndarray | float = 0.0
        self._label: int | None = None

    def decide(self, scores: np.ndarray) -> int:
        """The label of the first of (frames, labels) ``scores``, which follows the last decided."""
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
    """The decoder that smooths about as much as a method's last temporal step."""
    evidence, cost = 1.0, 0.0
    if isinstance(step, HMM):
        transitions = step.log_transitions(Frames.from_hop(torch.zeros(1, 1, labels), hop=hop))
        assert isinstance(transitions, StayOrSwitch) and step.evidence is not None
        evidence, cost = _TRUST * step.evidence * hop, float(transitions.stay - transitions.switch)
    elif isinstance(step, LowPass | Median):
        cost = _COST_PER_FRAME * step.seconds / hop
    return FixedLag(evidence, cost, _LOYALTY * cost)
