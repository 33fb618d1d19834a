"""The systems that follow chords from beat to beat or from frame to frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchchord import features, scoring, temporal
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.model.methods.method import Method, Steps, Task

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True, kw_only=True)
class _OnBeats(Method):
    silence: float = 0.05

    def _steps(self, task: Task, scorer: nn.Module, *over_time: nn.Module) -> Steps:
        chroma = features.BeatChroma(
            task.sample_rate, tuning=task.tuning, trainable=self.learning("fold")
        )
        return Steps(chroma, scorer, list(over_time), self.silence)


@dataclass(frozen=True, kw_only=True)
class BeatHMM(_OnBeats):
    name = "hmm"
    summary = "Beat chroma and an HMM fitted to each song (Bello and Pickens)"
    parts = ("fold", "transitions")

    epsilon: float = 1.0
    duration: float = 2.0
    iterations: int = 5
    prior_counts: float = 0.0

    def steps(self, task: Task) -> Steps:
        hmm = temporal.HMM(
            temporal.circle_of_fifths_transitions(task.labels, epsilon=self.epsilon),
            duration=self.duration,
            iterations=self.iterations,
            prior_weight=self.prior_counts,
            trainable="transitions" in self.trainable,
        )
        return self._steps(task, scoring.Gaussian(task.labels), hmm)


@dataclass(frozen=True, kw_only=True)
class DNCOF(_OnBeats):
    name = "dncof"
    summary = "A trained HMM, corrected on the circle of fifths (Uemura and Katto)"
    parts = ("fold", "transitions")
    shipped = ("scorers.npz",)

    correction: str = "combined"
    threshold: float = 0.966
    candidates: int = 3
    brief: int = 1

    def steps(self, task: Task) -> Steps:
        from torchchord.model.shipped import beat_transitions, classifier

        if task.labels != vocabulary_labels("majmin"):
            raise UsageError(
                "dncof knows only the 24 major and minor triads: use vocabulary majmin"
            )
        hmm = temporal.HMM(beat_transitions(), trainable="transitions" in self.trainable)
        correction = temporal.DNCOFCorrection(
            correction=self.correction,
            threshold=self.threshold,
            candidates=self.candidates,
            brief=self.brief,
        )
        return self._steps(task, classifier("gaussian", task.labels), hmm, correction)


@dataclass(frozen=True, kw_only=True)
class Histogram(_OnBeats):
    name = "histogram"
    summary = "Beat chroma smoothed by neighbourhood histograms (Reinhard, Stober and Nürnberger)"

    scorer: str = "mahalanobis"
    smoothing: str = "histogram"
    window: int = 4
    factor: float = 5.0
    rank: int = 3
    bonus: float = 1.0
    iterations: int = 4
    epsilon: float = 1.0

    def steps(self, task: Task) -> Steps:
        from torchchord.model.shipped import classifier

        return self._steps(task, classifier(self.scorer, task.labels), *self._smoothers(task))

    def _smoothers(self, task: Task) -> list[nn.Module]:
        if self.smoothing == "fifths":
            fifths = temporal.circle_of_fifths_transitions(task.labels, epsilon=self.epsilon)
            return [temporal.HMM(fifths)]
        if self.smoothing == "key-profiles":
            return [temporal.HMM(temporal.key_profile_transitions(task.labels))]
        if self.smoothing == "none":
            return []
        smoother = temporal.HistogramSmoother(
            window=self.window,
            factor=self.factor,
            rank=self.rank,
            bonus=self.bonus,
            iterations=self.iterations,
        )
        return [smoother]


#: Calibrated scores lie closer together than other scores, so Viterbi gives them more weight.
_TRUST_IN_CALIBRATED = 1.75


class PriorAndViterbi(Method):
    """The song's own chord prior, then an HMM in which all changes are equally likely."""

    # Each subclass declares these as dataclass fields, with its own defaults.
    silence: float
    iterations: int
    prior_weight: float
    duration: float
    evidence: float

    def _steps(
        self, task: Task, chroma: nn.Module, scorer: nn.Module, *, calibrated: bool = False
    ) -> Steps:
        prior = temporal.ChordPrior(
            iterations=self.iterations, weight=self.prior_weight, smoothing=0.05
        )
        learn = "transitions" in self.trainable
        hmm = temporal.HMM(
            duration=self.duration,
            evidence=self.evidence * (_TRUST_IN_CALIBRATED if calibrated else 1),
            marginals=learn or not calibrated,
            trainable=learn,
            vocabulary=task.labels if calibrated else None,
        )
        return Steps(chroma, scorer, [prior, hmm], self.silence, fine_edges=calibrated)


@dataclass(frozen=True, kw_only=True)
class PriorHMM(PriorAndViterbi):
    name = "prior-hmm"
    summary = "Treble and bass templates, the song's own chord prior and Viterbi; needs no training"
    parts = ("fold", "templates", "transitions")

    silence: float = 0.05
    harmonics: int = 4
    decay: float = 0.6
    sharpness: float = 20.0
    bass_weight: float = 0.35
    iterations: int = 10
    prior_weight: float = 0.7
    duration: float = 2.0
    evidence: float = 2.5

    def steps(self, task: Task) -> Steps:
        scorer = scoring.TrebleBassTemplates(
            task.labels,
            sharpness=self.sharpness,
            bass_weight=self.bass_weight,
            harmonics=self.harmonics,
            decay=self.decay,
            trainable="templates" in self.trainable,
        )
        chroma = features.NNLSChroma(
            task.sample_rate, tuning=task.tuning, trainable=self.learning("fold")
        )
        return self._steps(task, chroma, scorer)


@dataclass(frozen=True, kw_only=True)
class Neural(PriorAndViterbi):
    name = "neural"
    summary = "A small trained network before the same temporal steps"
    parts = ("fold", "transitions")
    shipped = ("network.npz",)
    hop = 4096 / 44100
    any_vocabulary = True
    live = True

    silence: float = 0.05
    iterations: int = 3
    prior_weight: float = 0.0
    duration: float = 2.0
    evidence: float = 20.0
    channels: int = 32
    dilations: tuple[int, ...] = (1, 2, 4, 8, 1)

    @property
    def starts_trained(self) -> bool:
        return self.channels >= Neural.channels and self.dilations == Neural.dilations

    def steps(self, task: Task) -> Steps:
        from torchchord.model.shipped import load_network, untrained

        chroma = features.NoteChroma(
            task.sample_rate, tuning=task.tuning, trainable=self.learning("fold")
        )
        size = {"channels": self.channels, "dilations": self.dilations}
        network = untrained(scoring.NoteNetwork, task.labels, **size)
        if self.starts_trained:
            load_network(network)
        return self._steps(task, chroma, network, calibrated=True)
