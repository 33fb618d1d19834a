"""The named systems. This is the only file that picks steps.

The step packages import torch on first use only, so listing and checking methods is instant.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torchchord
from torchchord import features, scoring, temporal
from torchchord.chords.vocabulary import NAMED, quality_indices, vocabulary_labels
from torchchord.errors import UsageError
from torchchord.io.dictionary import read_dictionary
from torchchord.options import checked_option, checked_trainable

if TYPE_CHECKING:
    from torch import nn

    from torchchord.pipeline import Recognizer

    Steps = tuple[nn.Module, list[nn.Module]]

Vocabulary = str | os.PathLike[str] | Iterable[str]
DEFAULT_METHOD = "neural"


@dataclass(frozen=True)
class Method:
    summary: str
    #: From the options, with ``labels`` and ``inversions``, to the scorer and the temporal steps.
    build: Callable[[SimpleNamespace], Steps]
    defaults: dict[str, Any]
    #: What can be made trainable, besides the front end.
    parts: tuple[str, ...] = ()
    #: The front end of a method that offers no choice.
    front_end: str = "nnls"
    #: The hop that a trained scorer needs.
    hop: float | None = None


def _template_options(o: SimpleNamespace) -> dict[str, Any]:
    # The CQT's chroma holds its bass already. Only inversions make it come a second time.
    bass_weight = 0 if o.inversions and o.front_end != "nnls" else o.bass_weight
    shape = {"harmonics": o.harmonics, "decay": o.decay, "floor": o.floor}
    parts = [part for part in o.trainable if part in ("templates", "noise")]
    parts += ["bass"] if "templates" in parts and o.front_end == "nnls" else []
    return shape | {"bass_weight": bass_weight, "trainable": parts}


def _filters(o: SimpleNamespace, *, probabilities: bool) -> list[nn.Module]:
    if o.filter == "lowpass":
        learn = "taps" in o.trainable
        return [temporal.LowPass(o.filter_seconds, probabilities=probabilities, trainable=learn)]
    median = temporal.Median(o.filter_seconds, probabilities=probabilities)
    return [median] if o.filter == "median" else []


def _pcr(noise: str, parameter: str) -> Callable[[SimpleNamespace], Steps]:
    def build(o: SimpleNamespace) -> Steps:
        options = _template_options(o) | {parameter: getattr(o, parameter)}
        prior = temporal.ChordPrior(iterations=o.iterations)
        scorer = scoring.TemplateLikelihood(o.labels, noise=noise, **options)
        return scorer, [prior, *_filters(o, probabilities=True)]

    return build


def _ogf1(o: SimpleNamespace) -> Steps:
    scorer = scoring.TemplateFit(o.labels, measure=o.measure, **_template_options(o))
    return scorer, _filters(o, probabilities=False)


def _ogf2(o: SimpleNamespace) -> Steps:
    from torchchord.temporal.merge import MergeChords

    sevenths = [label.replace(":maj", ":7") for label in o.labels if label.endswith(":maj")]
    scored = vocabulary_labels([*o.labels, *sevenths])
    scorer, steps = _ogf1(SimpleNamespace(**vars(o) | {"labels": scored}))
    return scorer, [*steps, MergeChords(scored, o.labels)]


def _classifier(name: str, labels: tuple[str, ...]) -> nn.Module:
    from torchchord.io.shipped import load_moments

    if name == "dot":
        return scoring.DotProduct(labels)
    kinds = {"mahalanobis": scoring.Mahalanobis, "naive-bayes": scoring.NaiveBayes}
    return load_moments(kinds.get(name, scoring.Gaussian)(labels))


def _hmm(o: SimpleNamespace) -> Steps:
    hmm = temporal.HMM(
        temporal.circle_of_fifths_transitions(o.labels, epsilon=o.epsilon),
        duration=o.duration,
        iterations=o.iterations,
        prior_weight=o.prior_counts,
        trainable="transitions" in o.trainable,
    )
    return scoring.Gaussian(o.labels), [hmm]


def _dncof(o: SimpleNamespace) -> Steps:
    from torchchord.io.shipped import beat_transitions

    if o.labels != vocabulary_labels("majmin"):
        raise UsageError("dncof knows only the 24 major and minor triads: use vocabulary majmin")
    hmm = temporal.HMM(beat_transitions(), trainable="transitions" in o.trainable)
    correction = temporal.DNCOFCorrection(
        correction=o.correction, threshold=o.threshold, candidates=o.candidates, brief=o.brief
    )
    return _classifier("gaussian", o.labels), [hmm, correction]


def _histogram(o: SimpleNamespace) -> Steps:
    steps: list[nn.Module] = []
    if o.smoothing == "histogram":
        names = ("window", "factor", "rank", "bonus", "iterations")
        steps = [temporal.HistogramSmoother(**{name: getattr(o, name) for name in names})]
    elif o.smoothing == "fifths":
        steps = [temporal.HMM(temporal.circle_of_fifths_transitions(o.labels, epsilon=o.epsilon))]
    elif o.smoothing == "key-profiles":
        steps = [temporal.HMM(temporal.key_profile_transitions(o.labels))]
    return _classifier(o.scorer, o.labels), steps


def _prior_and_hmm(o: SimpleNamespace) -> list[nn.Module]:
    prior = temporal.ChordPrior(iterations=o.iterations, weight=o.prior_weight, smoothing=0.05)
    learn = "transitions" in o.trainable
    return [prior, temporal.HMM(duration=o.duration, evidence=o.evidence, trainable=learn)]


def _prior_hmm(o: SimpleNamespace) -> Steps:
    scorer = scoring.TrebleBassTemplates(
        o.labels,
        sharpness=o.sharpness,
        bass_weight=o.bass_weight,
        harmonics=o.harmonics,
        decay=o.decay,
        trainable="templates" in o.trainable,
    )
    return scorer, _prior_and_hmm(o)


def _neural(o: SimpleNamespace) -> Steps:
    from torchchord.io.shipped import trained_network

    return trained_network(o.labels), _prior_and_hmm(o)


_TEMPLATES = {"front_end": "cqt", "silence": 0.05, "harmonics": 1, "decay": 0.6, "bass_weight": 0.5}
_PCR = _TEMPLATES | {"iterations": 10}
_OGF = _TEMPLATES | {"floor": 0.1, "measure": "kl", "filter": "median"}

METHODS = {
    "pcr-gamma": Method(
        "Probabilistic templates with Gamma noise (Oudre, Févotte and Grenier)",
        _pcr("gamma", "beta"),
        _PCR | {"floor": 0.25, "beta": 3.0, "filter": "lowpass", "filter_seconds": 1.4},
        ("templates", "noise", "taps"),
    ),
    "pcr-gaussian": Method(
        "Probabilistic templates with Gaussian noise",
        _pcr("gaussian", "sigma2"),
        _PCR | {"floor": 1e-16, "sigma2": 0.02, "filter": "median", "filter_seconds": 1.6},
        ("templates", "noise", "taps"),
    ),
    "pcr-poisson": Method(
        "Probabilistic templates with Poisson noise",
        _pcr("poisson", "counts"),
        _PCR | {"floor": 0.1, "counts": 16.0, "filter": "median", "filter_seconds": 1.2},
        ("templates", "noise", "taps"),
    ),
    "ogf1": Method(
        "Deterministic templates with a filtered measure of fit (Oudre, Grenier and Févotte)",
        _ogf1,
        _OGF | {"filter_seconds": 1.4},
        ("templates", "taps"),
    ),
    "ogf2": Method(
        "The same, also trying dominant sevenths",
        _ogf2,
        _OGF | {"filter_seconds": 1.6},
        ("templates", "taps"),
    ),
    "template": Method(
        "Each frame on its own, by dot product (Rocher and Conklin)",
        lambda o: (_classifier(o.scorer, o.labels), []),
        {"front_end": "nnls", "silence": 0.05, "scorer": "dot"},
    ),
    "hmm": Method(
        "Beat chroma and an HMM fitted to each song (Bello and Pickens)",
        _hmm,
        {"silence": 0.05, "epsilon": 1.0, "duration": 2.0, "iterations": 5, "prior_counts": 0.0},
        ("transitions",),
        front_end="beats",
    ),
    "dncof": Method(
        "A trained HMM, corrected on the circle of fifths (Uemura and Katto)",
        _dncof,
        {"silence": 0.05, "correction": "combined", "threshold": 0.966}
        | {"candidates": 3, "brief": 1},
        ("transitions",),
        front_end="beats",
    ),
    "histogram": Method(
        "Beat chroma smoothed by neighbourhood histograms (Reinhard, Stober and Nürnberger)",
        _histogram,
        {
            "silence": 0.05,
            "scorer": "mahalanobis",
            "smoothing": "histogram",
            "window": 4,
            "factor": 5.0,
        }
        | {"rank": 3, "bonus": 1.0, "iterations": 4, "epsilon": 1.0},
        front_end="beats",
    ),
    "prior-hmm": Method(
        "Treble and bass templates, the song's own chord prior and Viterbi; needs no training",
        _prior_hmm,
        {"silence": 0.05, "harmonics": 4, "decay": 0.6, "sharpness": 20.0, "bass_weight": 0.35}
        | {"iterations": 10, "prior_weight": 0.7, "duration": 2.0, "evidence": 2.5},
        ("templates", "transitions"),
    ),
    "neural": Method(
        "A small trained network before the same temporal steps",
        _neural,
        {"silence": 0.05, "iterations": 3, "prior_weight": 0.0, "duration": 2.0, "evidence": 20.0},
        ("transitions",),
        front_end="lagged",
        hop=4096 / 44100,
    ),
}


def named_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise UsageError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return METHODS[name]


def trainable_parts(method: Method, options: Mapping[str, Any]) -> tuple[str, ...]:
    kernels = ("kernels",) if options.get("front_end") in ("cqt", "reference") else ()
    own = (part for part in method.parts if part != "taps" or options["filter"] == "lowpass")
    return (*kernels, "fold", *own)


def resolve_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The method's defaults with ``given`` checked and laid over them."""
    method = named_method(name)
    options = dict(method.defaults)
    for key, value in given.items():
        if key in options:
            options[key] = checked_option(key, value)
        elif key != "trainable":
            valid = ", ".join([*method.defaults, "trainable"])
            raise UsageError(f"{name} has no option {key!r}; its options are {valid}")
    available = trainable_parts(method, options)
    return options | {"trainable": checked_trainable(given.get("trainable", False), available)}


def resolve_vocabulary(vocabulary: Vocabulary) -> tuple[str, ...]:
    """The labels of a name, of a dictionary file, or of a list of qualities and chords."""
    if isinstance(vocabulary, str) and vocabulary not in NAMED and not os.path.exists(vocabulary):
        raise UsageError(
            f"unknown vocabulary {vocabulary!r}; choose from {', '.join(NAMED)}, or give a file"
        )
    if isinstance(vocabulary, os.PathLike) or (
        isinstance(vocabulary, str) and vocabulary not in NAMED
    ):
        return read_dictionary(vocabulary)
    return vocabulary_labels(vocabulary)


def _front_end(kind: str, sample_rate: int, bass: bool, trainable: tuple[str, ...]) -> nn.Module:
    trainable = tuple(part for part in trainable if part in ("kernels", "fold"))
    if kind in ("cqt", "reference"):
        constant_q = features.CQTChroma if kind == "cqt" else features.ReferenceChroma
        return constant_q(sample_rate, bass=bass, trainable=trainable)
    if kind == "beats":
        return features.BeatChroma(sample_rate, trainable=trainable)
    # On recordings the network hears changes a little early, so its windows look back.
    return features.NNLSChroma(sample_rate, lag=0.03 * (kind == "lagged"), trainable=trainable)


def recognizer(
    method: str | None = None,
    *,
    sample_rate: int = 44100,
    vocabulary: Vocabulary | None = None,
    inversions: bool = False,
    weights: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Recognizer:
    """A named system as a torch module.

    Args:
        method: its name. Left out, it is that of ``weights``, or the default.
        sample_rate: of the waveforms that it will get.
        vocabulary: ``majmin`` (the default), ``sevenths``, ``full``, a dictionary file, or a list
            of qualities and chords.
        inversions: add the bass to finished segments.
        weights: a file from ``torchchord train`` or :func:`save_weights`. It also brings its
            options and vocabulary.
        options: the method's own, as ``torchchord methods NAME`` lists them.
    """
    from torchchord.io.weights import read_weights

    stored = None if weights is None else read_weights(weights)
    if stored is not None:
        if method not in (None, stored.method):
            raise UsageError(f"{weights} holds weights for {stored.method}, not for {method}")
        method, options = stored.method, stored.options | options
        vocabulary = stored.labels if vocabulary is None else vocabulary
    name = DEFAULT_METHOD if method is None else method
    chosen, options = named_method(name), resolve_options(name, options)
    labels = resolve_vocabulary("majmin" if vocabulary is None else vocabulary)
    kind = options.get("front_end", chosen.front_end)
    model = torchchord.Recognizer(
        _front_end(kind, sample_rate, inversions, options["trainable"]),
        *chosen.build(SimpleNamespace(**options, labels=labels, inversions=inversions)),
        vocabulary=labels,
        silence=options["silence"],
        hop=chosen.hop,
        inversions=inversions,
    )
    model._recipe = (name, options)
    if stored is not None:
        # Only the network has the same weights for every vocabulary.
        if name != "neural" and quality_indices(labels)[0] != quality_indices(stored.labels)[0]:
            raise UsageError(f"{weights} was trained for another vocabulary; leave yours out")
        stored.load_into(model)
    return model


def save_weights(model: Recognizer, path: str | os.PathLike[str]) -> None:
    """Store a model from :func:`recognizer`, for its ``weights=`` or for ``--weights``."""
    from torchchord.io.weights import write_weights

    if getattr(model, "_recipe", None) is None:
        raise UsageError("only a model from torchchord.recognizer can be saved; use state_dict")
    assert model._recipe is not None
    name, options = model._recipe
    rate = getattr(model.features, "sample_rate", 44100)
    plain = recognizer(name, sample_rate=rate, vocabulary=model.labels, **options)
    if [type(step) for step in plain.modules()] != [type(step) for step in model.modules()]:
        raise UsageError("a model with replaced steps cannot be saved as weights; use state_dict")
    write_weights(path, name, options, model)
