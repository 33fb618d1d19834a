"""The methods whose scorer is a trained network."""

from __future__ import annotations

from dataclasses import dataclass

from torchchord.methods.hmms import PriorAndViterbi
from torchchord.methods.method import Steps, Task


@dataclass(frozen=True, kw_only=True)
class Neural(PriorAndViterbi):
    name = "neural"
    summary = "A small trained network before the same temporal steps"
    parts = ("fold", "transitions")
    hop = 4096 / 44100
    any_vocabulary = True

    silence: float = 0.05
    iterations: int = 3
    prior_weight: float = 0.0
    duration: float = 2.0
    evidence: float = 20.0

    def steps(self, task: Task) -> Steps:
        from torchchord.methods.shipped import trained_network

        # On recordings the network hears changes a little early, so its windows look back.
        return self._steps(task, trained_network(task.labels), lag=0.03)
