"""The template methods of Oudre, Févotte and Grenier, and Rocher and Conklin's baseline."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchchord import scoring, temporal
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.model.methods.method import Steps, Task, WithFrontEnd

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True, kw_only=True)
class _Templates(WithFrontEnd):
    silence: float = 0.05
    harmonics: int = 1
    decay: float = 0.6
    bass_weight: float = 0.5


class _FilteredTemplates(_Templates):
    # Each subclass declares these as dataclass fields, with its own defaults.
    floor: float
    filter: str
    filter_seconds: float

    def _taps(self) -> tuple[str, ...]:
        return ("taps",) if self.filter == "lowpass" else ()

    def _templates(self, task: Task) -> dict[str, Any]:
        """The keyword arguments that every template scorer takes."""
        apart = self.front_end == "nnls"
        bass = ("bass",) if apart and "templates" in self.trainable else ()
        return {
            "harmonics": self.harmonics,
            "decay": self.decay,
            "floor": self.floor,
            # CQT chroma includes the bass. Its extra 12 values for inversions must not count again.
            "bass_weight": self.bass_weight if apart or not task.inversions else 0,
            "trainable": (*self.learning("templates", "noise"), *bass),
        }

    def _filters(self, *, probabilities: bool) -> list[nn.Module]:
        seconds, learn = self.filter_seconds, "taps" in self.trainable
        if self.filter == "lowpass":
            return [temporal.LowPass(seconds, probabilities=probabilities, trainable=learn)]
        if self.filter == "median":
            return [temporal.Median(seconds, probabilities=probabilities)]
        return []


@dataclass(frozen=True, kw_only=True)
class _PCR(_FilteredTemplates):
    live = True

    iterations: int = 10

    @property
    def parts(self) -> tuple[str, ...]:
        return (*super().parts, "templates", "noise", *self._taps())

    def _steps(self, task: Task, **noise: Any) -> Steps:
        return Steps(
            self.chroma(task),
            scoring.TemplateLikelihood(task.labels, **noise, **self._templates(task)),
            [temporal.ChordPrior(iterations=self.iterations), *self._filters(probabilities=True)],
            self.silence,
        )


@dataclass(frozen=True, kw_only=True)
class PCRGamma(_PCR):
    name = "pcr-gamma"
    summary = "Probabilistic templates with Gamma noise (Oudre, Févotte and Grenier)"

    floor: float = 0.25
    beta: float = 3.0
    filter: str = "lowpass"
    filter_seconds: float = 1.4

    def steps(self, task: Task) -> Steps:
        return self._steps(task, noise="gamma", beta=self.beta)


@dataclass(frozen=True, kw_only=True)
class PCRGaussian(_PCR):
    name = "pcr-gaussian"
    summary = "Probabilistic templates with Gaussian noise"

    floor: float = 1e-16
    sigma2: float = 0.02
    filter: str = "median"
    filter_seconds: float = 1.6

    def steps(self, task: Task) -> Steps:
        return self._steps(task, noise="gaussian", sigma2=self.sigma2)


@dataclass(frozen=True, kw_only=True)
class PCRPoisson(_PCR):
    name = "pcr-poisson"
    summary = "Probabilistic templates with Poisson noise"

    floor: float = 0.1
    counts: float = 16.0
    filter: str = "median"
    filter_seconds: float = 1.2

    def steps(self, task: Task) -> Steps:
        return self._steps(task, noise="poisson", counts=self.counts)


@dataclass(frozen=True, kw_only=True)
class OGF1(_FilteredTemplates):
    name = "ogf1"
    summary = "Deterministic templates with a filtered measure of fit (Oudre, Grenier and Févotte)"

    floor: float = 0.1
    measure: str = "kl"
    filter: str = "median"
    filter_seconds: float = 1.4

    @property
    def parts(self) -> tuple[str, ...]:
        return (*super().parts, "templates", *self._taps())

    def steps(self, task: Task) -> Steps:
        return Steps(
            self.chroma(task),
            scoring.TemplateFit(task.labels, measure=self.measure, **self._templates(task)),
            self._filters(probabilities=False),
            self.silence,
        )


@dataclass(frozen=True, kw_only=True)
class OGF2(OGF1):
    name = "ogf2"
    summary = "The same, also trying dominant sevenths"

    filter_seconds: float = 1.6

    def steps(self, task: Task) -> Steps:
        sevenths = [label.replace(":maj", ":7") for label in task.labels if label.endswith(":maj")]
        scored = vocabulary_labels([*task.labels, *sevenths])
        steps = super().steps(task._replace(labels=scored))
        merge = temporal.MergeChords(scored, task.labels)
        return steps._replace(temporal=[*steps.temporal, merge])


@dataclass(frozen=True, kw_only=True)
class Template(WithFrontEnd):
    name = "template"
    summary = "Each frame on its own, by dot product (Rocher and Conklin)"

    front_end: str = "nnls"
    silence: float = 0.05
    scorer: str = "dot"

    def steps(self, task: Task) -> Steps:
        from torchchord.model.shipped import classifier

        return Steps(self.chroma(task), classifier(self.scorer, task.labels), [], self.silence)
