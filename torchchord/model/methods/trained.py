"""The methods whose scorer is a trained network."""

from __future__ import annotations

from dataclasses import dataclass

from torchchord import features
from torchchord.model.methods.hmms import PriorAndViterbi
from torchchord.model.methods.method import Steps, Task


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
        from torchchord.model.shipped import trained_network

        chroma = features.NoteChroma(
            task.sample_rate, tuning=task.tuning, trainable=self.learning("fold")
        )
        return self._steps(chroma, trained_network(task.labels), calibrated=True)
