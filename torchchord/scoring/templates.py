"""Scorers that compare chroma with chord templates, and need no training.

The measures say how badly each template fits each frame once its scale ``h`` is fitted (Oudre et
al., table I). Each takes chroma ``c`` (..., 12) and templates ``w`` (chords, 12) that sum to 1, and
returns (..., chords). With ``h`` solved for, each measure is a single matrix product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable

import torch
from torch import Tensor

from torchchord.chords.labels import QUALITIES
from torchchord.chords.templates import chord_templates
from torchchord.chords.vocabulary import chords_of, vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.options import Trainable, checked_trainable
from torchchord.core.pickling import RebuiltModule
from torchchord.core.tensors import full_precision, positive, register, unit_length
from torchchord.scoring.chroma import Transposer, treble, unit_peak, unit_sum

_MEASURE_OF_NOISE = {"gaussian": "euclidean", "gamma": "is", "poisson": "kl"}

#: The weight of a chord's other tones in the bass template, compared with its root.
_OTHER_BASS_TONES = 0.2
#: The cosine that a flat frame gives to ``N``.
_NO_CHORD_COSINE = 0.8
#: Taken off the cosine, since rarer and fuller chords would otherwise win too often.
_COSTS = {QUALITIES["maj"]: 0.0, QUALITIES["min"]: 0.02}
_COSTS |= {QUALITIES["7"]: 0.05, QUALITIES["maj7"]: 0.06, QUALITIES["min7"]: 0.05}
_RARE = 0.08


def euclidean(c: Tensor, w: Tensor) -> Tensor:
    """``|c - hw|^2`` with ``h = <c, w> / <w, w>``."""
    return c.square().sum(-1, keepdim=True) - (c @ w.T).square() / w.square().sum(1)


def itakura_saito(c: Tensor, w: Tensor) -> Tensor:
    """``IS(c, hw)`` with ``h = mean(c / w)``."""
    return 12 * (c @ (1 / (12 * w)).T).log() - c.log().sum(-1, keepdim=True) + w.log().sum(1)


def itakura_saito_reverse(c: Tensor, w: Tensor) -> Tensor:
    """``IS(hw, c)`` with ``1 / h = mean(w / c)``."""
    return 12 * ((1 / (12 * c)) @ w.T).log() + c.log().sum(-1, keepdim=True) - w.log().sum(1)


def kullback_leibler(c: Tensor, w: Tensor) -> Tensor:
    """``KL(c, hw)`` with ``h = sum(c)``."""
    return (c * (c / c.sum(-1, keepdim=True)).log()).sum(-1, keepdim=True) - c @ w.log().T


def kullback_leibler_reverse(c: Tensor, w: Tensor) -> Tensor:
    """``KL(hw, c)`` with ``log h = sum(w log(c / w))``."""
    return c.sum(-1, keepdim=True) - (c.log() @ w.T - (w * w.log()).sum(1)).exp()


MEASURES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "euclidean": euclidean,
    "is": itakura_saito,
    "is-reverse": itakura_saito_reverse,
    "kl": kullback_leibler,
    "kl-reverse": kullback_leibler_reverse,
}


class _TemplateScorer(RebuiltModule):
    log_templates: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str],
        harmonics: int,
        decay: float,
        floor: float,
        trainable: Collection[str],
    ) -> None:
        super().__init__()
        self.transposer = Transposer(vocabulary_labels(vocabulary))
        on_c = self.transposer.on_c()
        bank = chord_templates(on_c, harmonics=harmonics, decay=decay, floor=floor)
        register(self, "log_templates", bank.clamp_min(1e-17).log(), "templates" in trainable)

    @property
    def templates(self) -> Tensor:
        """(chords, 12), positive and summing to 1. All roots share their quality's weights."""
        patterns = positive(self.log_templates)
        return self.transposer(patterns / patterns.sum(1, keepdim=True))


class TemplateFit(_TemplateScorer):
    """The negated measure of fit: (batch, time, 12 or 24) chroma to (batch, time, chords).

    Args:
        vocabulary: a name, or qualities and chords.
        measure: ``euclidean`` (squared, on chroma of unit length), or ``is``, ``is-reverse``,
            ``kl`` or ``kl-reverse`` (on chroma of unit sum).
        harmonics: partials per chord tone.
        decay: of each partial from the one before.
        floor: stands in for a template's zeros.
        bass_weight: how much of the bass, if the chroma has one, is added to the treble.
        trainable: True, or any of ``"templates"`` and ``"bass"``.
    """

    log_bass_weight: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        measure: str = "kl",
        harmonics: int = 1,
        decay: float = 0.6,
        floor: float = 0.1,
        bass_weight: float = 0.0,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("templates", "bass"))
        super().__init__(vocabulary, harmonics, decay, floor, trainable)
        if measure not in MEASURES:
            raise UsageError(f"unknown measure {measure!r}; choose from {', '.join(MEASURES)}")
        self.measure, self.with_bass = measure, bass_weight > 0
        log_weight = torch.tensor(math.log(bass_weight or 1))
        register(self, "log_bass_weight", log_weight, "bass" in trainable and self.with_bass)

    @full_precision
    def forward(self, chroma: Tensor) -> Tensor:
        upper = treble(chroma)
        if self.with_bass and chroma.shape[-1] == 24:
            upper = upper + positive(self.log_bass_weight) * chroma[..., 12:]
        chroma = unit_sum(upper)
        if self.measure == "euclidean":
            chroma = unit_length(chroma)
        return -MEASURES[self.measure](chroma, self.templates.to(chroma.dtype))


class TemplateLikelihood(TemplateFit):
    """Log-likelihoods, up to a constant per frame, under a noise model of Oudre et al.

    Args:
        noise: ``gaussian``, ``gamma`` or ``poisson``.
        sigma2: the Gaussian variance.
        beta: the Gamma shape.
        counts: what a frame's chroma sums to under the Poisson model.
        trainable: True, or any of ``"templates"``, ``"bass"`` and ``"noise"``.

    The other arguments are those of :class:`TemplateFit`.
    """

    log_noise: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        noise: str = "gamma",
        sigma2: float = 0.02,
        beta: float = 3.0,
        counts: float = 16.0,
        harmonics: int = 1,
        decay: float = 0.6,
        floor: float = 0.1,
        bass_weight: float = 0.0,
        trainable: Trainable = False,
    ) -> None:
        trainable = checked_trainable(trainable, ("templates", "bass", "noise"))
        if noise not in _MEASURE_OF_NOISE:
            raise UsageError(f"unknown noise {noise!r}; choose from {', '.join(_MEASURE_OF_NOISE)}")
        super().__init__(
            vocabulary,
            measure=_MEASURE_OF_NOISE[noise],
            harmonics=harmonics,
            decay=decay,
            floor=floor,
            bass_weight=bass_weight,
            trainable=[part for part in trainable if part != "noise"],
        )
        self.noise = noise
        value = {"gaussian": sigma2, "gamma": beta, "poisson": counts}[noise]
        if not value > 0:
            raise UsageError(f"the {noise} model's parameter must be positive, not {value}")
        register(self, "log_noise", torch.tensor(math.log(value)), "noise" in trainable)

    @property
    def noise_parameter(self) -> Tensor:
        """``sigma2``, ``beta`` or ``counts``, as it stands after any training."""
        return positive(self.log_noise)

    def forward(self, chroma: Tensor) -> Tensor:
        fit, parameter = super().forward(chroma), self.noise_parameter
        return fit / (2 * parameter) if self.noise == "gaussian" else fit * parameter


class TrebleBassTemplates(_TemplateScorer):
    """Log-likelihoods of chords and ``N``, from cosines with treble and bass templates.

    Args:
        vocabulary: a name, or qualities and chords.
        sharpness: log-likelihood per unit of cosine.
        bass_weight: of the bass beside the treble. It is unused if the chroma has no bass.
        trainable: True, or ``"templates"``.

    The other arguments are those of :class:`TemplateFit`.
    """

    bass: Tensor
    costs: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        sharpness: float = 20.0,
        bass_weight: float = 0.35,
        harmonics: int = 4,
        decay: float = 0.6,
        trainable: Trainable = False,
    ) -> None:
        labels = vocabulary_labels(vocabulary)
        trainable = checked_trainable(trainable, ("templates",))
        super().__init__(labels, harmonics, decay, 1e-3, trainable)
        self.sharpness, self.bass_weight = sharpness, bass_weight
        chords = chords_of(labels, extensions=True)
        roots = torch.eye(12)[[chord.root for chord in chords]]
        register(self, "bass", torch.lerp(roots, 3 * chord_templates(labels), _OTHER_BASS_TONES))
        register(self, "costs", torch.tensor([_COSTS.get(chord.tones, _RARE) for chord in chords]))

    @full_precision
    def forward(self, chroma: Tensor) -> Tensor:
        # Compressing the treble tames the melody; expanding the bass picks out its one note.
        upper = unit_length((unit_peak(treble(chroma).clamp_min(0)) + 1e-4) ** 0.7)
        fit = upper @ unit_length(self.templates.to(upper)).T - self.costs.to(upper)
        flat = upper.sum(-1, keepdim=True) * (_NO_CHORD_COSINE / math.sqrt(12))
        if chroma.shape[-1] == 24:
            lower = self.bass_weight * unit_length(unit_peak(chroma[..., 12:].clamp_min(0)) ** 1.5)
            fit = fit + lower @ self.bass.to(upper).T
            flat = flat + lower.mean(-1, keepdim=True) * (1 + 2 * _OTHER_BASS_TONES)
        return self.sharpness * torch.cat([fit, flat], -1)
