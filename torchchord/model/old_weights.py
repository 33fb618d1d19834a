"""Loading older ``neural`` weights. They hold a ``ChordNetwork``, which reads only chroma."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from torchchord import features, scoring
from torchchord.model.methods.hmms import Neural
from torchchord.model.methods.method import Method, Steps, Task, kinds_of

if TYPE_CHECKING:
    from torchchord.model.recognizer import Recognizer


@dataclass(frozen=True, kw_only=True)
class NeuralOnChroma(Neural):
    """The ``neural`` method with the front end that ``ChordNetwork`` was trained with."""

    def steps(self, task: Task) -> Steps:
        from torchchord.model.shipped import untrained

        # ChordNetwork detects changes a little early, so the front end's windows lag behind.
        chroma = features.NNLSChroma(
            task.sample_rate, lag=0.03, tuning=task.tuning, trainable=self.learning("fold")
        )
        return self._steps(task, chroma, untrained(scoring.ChordNetwork, task.labels))


def fitting(method: Method, state: Mapping[str, Any]) -> Method:
    """The variant of ``method`` that matches ``state``. A ``ChordNetwork`` has six inputs."""
    entry = state.get("scorer.entry.weight")
    if entry is None or not isinstance(method, Neural):
        return method
    return (NeuralOnChroma if entry.shape[-1:] == (6,) else Neural)(**asdict(method))


def make_room(model: Recognizer, state: Mapping[str, Any], prefix: str) -> None:
    """Before loading a ``state_dict``, swap in the steps that its weights were trained with."""
    if model.recipe is None or model.recipe[0] != Neural.name:
        return
    method = Neural().with_options(model.recipe[1])
    state = {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}
    now, needed = fitting(method, model.state_dict()), fitting(method, state)
    if type(now) is type(needed) or not any(name.startswith("scorer.") for name in state):
        return
    like, learns = next(model.scorer.parameters()), any(p.requires_grad for p in model.parameters())
    # A front end of the user's own has no such arguments, but then it is not replaced either.
    built_by = getattr(model.features, "built_by", None)
    given = built_by[1] if built_by else {}
    rate, tuning = given.get("sample_rate"), given.get("tuning")
    task = Task(rate, tuple(model.labels), model.inversions, tuning)
    own, other = now.build(task), needed.build(task).to(like).train(model.training)
    for name, step in other.requires_grad_(learns).named_children():
        if kinds_of(getattr(model, name)) == kinds_of(getattr(own, name)):  # else it is the user's
            setattr(model, name, step)
    if learns:
        warnings.warn(
            f"these weights are for a {type(other.scorer).__name__}, which now is the scorer; "
            "to train it, make the optimiser after loading",
            stacklevel=2,
        )
