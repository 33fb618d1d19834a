"""The methods whose scorer is a trained network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from torchchord import features, scoring
from torchchord.methods.hmms import PriorAndViterbi
from torchchord.methods.method import Method, Steps, Task


@dataclass(frozen=True, kw_only=True)
class Neural(PriorAndViterbi):
    name = "neural"
    summary = "A small trained network before the same temporal steps"
    parts = ("fold", "transitions")
    hop = 4096 / 44100
    any_vocabulary = True
    live = True

    silence: float = 0.05
    iterations: int = 3
    prior_weight: float = 0.0
    duration: float = 2.0
    evidence: float = 20.0

    def steps(self, task: Task) -> Steps:
        from torchchord.methods.shipped import trained_network

        chroma = features.NoteChroma(
            task.sample_rate, tuning=task.tuning, trainable=self.learning("fold")
        )
        return self._steps(chroma, trained_network(task.labels), calibrated=True)

    def fitting(self, state: Mapping[str, Any]) -> Method:
        entry = state.get("scorer.entry.weight")
        if entry is None:
            return self
        return (NeuralOnChroma if entry.shape[-1:] == (6,) else Neural)(**asdict(self))


@dataclass(frozen=True, kw_only=True)
class NeuralOnChroma(Neural):
    """The steps that a stored ``ChordNetwork``, with its six inputs, was trained among."""

    def steps(self, task: Task) -> Steps:
        from torchchord.methods.shipped import untrained

        # On recordings that network hears changes a little early, so its windows look back.
        chroma = features.NNLSChroma(
            task.sample_rate, lag=0.03, tuning=task.tuning, trainable=self.learning("fold")
        )
        return self._steps(chroma, untrained(scoring.ChordNetwork, task.labels))
