"""Losses over padded batches. A target under 0 is unknown, and counts for nothing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchchord.chords.labels import NO_CHORD
from torchchord.chords.spelling import to_harte
from torchchord.chords.templates import chord_templates
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import simplify
from torchchord.core.constants import ModuleWithConstants
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames
from torchchord.core.public import public
from torchchord.core.steps import Wanted
from torchchord.core.tensors import (
    TINY,
    Lengths,
    check_floats,
    checked_lengths,
    describe,
    full_precision,
    moved,
    register,
    song_mean,
    valid_mask,
    widen,
    zero_padding,
)
from torchchord.features.cqt import CQTChroma
from torchchord.features.waveforms import mono_batch
from torchchord.model.building import Vocabulary, recognizer
from torchchord.model.recognizer import score
from torchchord.temporal.hmm.inference import log_partition
from torchchord.temporal.hmm.left_to_right import alignment_log_sum
from torchchord.temporal.hmm.transitions import StayOrSwitch
from torchchord.training.targets import IGNORE, frame_targets

#: The weight of the template's divergence, compared with the network's cross-entropy.
_TEMPLATE = 6.0
#: The longest random delay in seconds, and the loudest noise as a share of the audio's level.
_DELAY, _NOISE = 0.186, 0.1
#: This share of the song's mean peak is spread over each frame, so that silence is no chord.
_QUIET = 0.02


def _check(scores: Tensor, targets: Tensor) -> None:
    check_floats(scores, "scores", "batch", "time", "labels")
    shape = tuple(scores.shape[:2])
    if not isinstance(targets, Tensor) or targets.shape != shape or targets.dtype != torch.long:
        raise UsageError(
            f"targets must be an int64 tensor of shape {shape}, not {describe(targets)}"
        )


def _mean(losses: Tensor, known: Tensor, reduction: str) -> Tensor:
    if reduction not in ("mean", "none"):
        raise UsageError(f"reduction must be 'mean' or 'none', not {reduction!r}")
    axes = (0, 1) if reduction == "mean" else 1
    return (losses * known).sum(axes) / known.sum(axes).clamp_min(1)


@full_precision
def frame_loss(scores: Tensor, targets: Tensor, reduction: str = "mean") -> Tensor:
    """The mean cross-entropy of (batch, time, labels) logits or log-probabilities.

    With ``reduction="none"``, each song has a mean of its own.
    """
    _check(scores, targets)
    known = targets >= 0
    logs = torch.where(known[..., None], scores, 0).log_softmax(2)
    picked = logs.gather(2, targets.clamp_min(0)[..., None])[..., 0]
    return _mean(-picked, known, reduction)


@full_precision
def sequence_loss(
    scores: Tensor,
    targets: Tensor,
    transitions: Tensor | StayOrSwitch,
    lengths: Tensor | None = None,
) -> Tensor:
    """Minus the log-probability of the targets' path under an HMM, per known frame.

    An unknown frame may be in any state. ``scores`` are log-likelihoods, before the HMM.
    """
    _check(scores, targets)
    known = (targets >= 0) & valid_mask(checked_lengths(lengths, scores), scores.shape[1])
    states = torch.arange(scores.shape[2], device=scores.device)
    agreeing = scores.masked_fill(known[..., None] & (targets[..., None] != states), -math.inf)
    everything, right = (log_partition(s, transitions, lengths) for s in (scores, agreeing))
    return (everything - right).sum() / known.sum().clamp_min(1)


@full_precision
def alignment_loss(
    scores: Tensor,
    charts: Sequence[Sequence[str]],
    labels: Sequence[str],
    lengths: Tensor | None = None,
) -> Tensor:
    """Minus the log-probability that each song plays its chart, with any times, per frame.

    A chart is a song's chords in order. ``N`` may come before and after it, and a chord outside
    the ``labels`` may be heard as any. A song with fewer frames than chords counts for nothing.
    """
    check_floats(scores, "scores", "batch", "time", "labels")
    known, lengths = tuple(map(to_harte, labels)), checked_lengths(lengths, scores)
    if len(known) != scores.shape[2] or NO_CHORD not in known:
        raise UsageError(f"expected {scores.shape[2]} labels, with {NO_CHORD} among them")
    if len(charts) != len(scores) or any(isinstance(chart, str) for chart in charts):
        raise UsageError(f"expected {len(scores)} lists of chords, one per song")
    rows = [_states(chart, known) for chart in charts]
    table = moved(pad_sequence(rows, batch_first=True), scores.device)
    states, shortest = table.unbind(2)
    # One more column stands for a chord outside the labels, which may be heard as any.
    logs = pad(zero_padding(scores, lengths).log_softmax(2), (0, 1))
    logs = logs.gather(2, states[:, None].expand(-1, scores.shape[1], -1))
    sums = alignment_log_sum(logs, lengths, list(map(len, rows)), shortest=shortest)
    possible = sums > -math.inf
    return -torch.where(possible, sums, 0).sum() / (lengths * possible).sum().clamp_min(1)


def _states(chart: Sequence[str], labels: tuple[str, ...]) -> Tensor:
    """(states, 2): each state's label and its fewest frames. Equal neighbours are joined."""
    indices = (simplify(to_harte(name), labels) for name in (NO_CHORD, *chart, NO_CHORD))
    runs = [len(labels) if index is None else index for index, _ in itertools.groupby(indices)]
    return torch.tensor([[index, 0 < at < len(runs) - 1] for at, index in enumerate(runs)])


def template_divergence(
    chroma: Frames, templates: Tensor, targets: Tensor, reduction: str
) -> Tensor:
    """The mean of ``-log(the share of a frame's chroma that lies in its chord's tones)``.

    ``templates`` (chords, 12) are 1 on those tones. A small change of the audio moves that share
    only a little, whereas it can fool a network.
    """
    values = widen(chroma.values)
    floor = _QUIET * song_mean(values, chroma.lengths).amax(1)[:, None, None].detach() + TINY
    shares = (values + floor / 12) / (values.sum(2, keepdim=True) + floor)
    is_chord = (targets >= 0) & (targets < len(templates))
    inside = (shares * templates[targets.clamp(0, len(templates) - 1)]).sum(2)
    return _mean(-inside.log(), is_chord, reduction)


@public
class ChordLoss(ModuleWithConstants):
    """From waveforms and the chords that they should play to one number, 0 at best.

    It adds the default network's cross-entropy and a template's divergence. In training mode, each
    call hears the audio with another delay and another noise. It has no parameters that learn.

    Args:
        sample_rate: of the waveforms.
        vocabulary: as for a recogniser. A richer chord counts as the fullest label within it.
        tuning: the pitch of A in Hz at which the chords should sound.
    """

    templates: Tensor

    def __init__(
        self, sample_rate: int, vocabulary: Vocabulary = "majmin", *, tuning: float = 440.0
    ) -> None:
        super().__init__()
        self._model = recognizer(sample_rate=sample_rate, vocabulary=vocabulary, tuning=tuning)
        self._model.requires_grad_(False)
        self._chroma, self._rate = CQTChroma(sample_rate, tuning=tuning), sample_rate
        #: What indices of chords refer to.
        self.labels = self._model.labels
        register(self, "templates", (chord_templates(self.labels) > 0).float())

    def forward(
        self,
        waveforms: Tensor,
        chords: Sequence[Transcription] | Tensor,
        lengths: Lengths | None = None,
        *,
        reduction: str = "mean",
    ) -> Tensor:
        """The loss of a batch.

        Args:
            waveforms: as a front end takes them.
            chords: a transcription for each song; or (batch, n) indices of ``labels``, which share
                the batch's whole length equally. Negative ones count for nothing.
            reduction: ``mean`` gives one number, and ``none`` one for each song.
        """
        waveforms, lengths = mono_batch(waveforms, lengths, self._rate)
        seconds, delays = waveforms.shape[1] / self._rate, 0 * lengths
        if self.training:
            waveforms, delays = self._disturbed(waveforms, lengths)
        features = self._model.features(waveforms, lengths + delays)
        chroma = self._chroma(waveforms, lengths + delays)
        scores, _ = score(self._model, features, None, Wanted())
        late = delays.to(scores.edges.dtype) / self._rate
        score_targets = self._targets(scores, chords, late, seconds)
        chroma_targets = self._targets(chroma, chords, late, seconds)
        divergence = template_divergence(chroma, self.templates, chroma_targets, reduction)
        return frame_loss(scores.values, score_targets, reduction) + _TEMPLATE * divergence

    def _disturbed(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each song with a delay of its own in (batch,) samples, and with noise."""
        most, (batch, size) = round(_DELAY * self._rate), waveforms.shape
        real = torch.where(valid_mask(lengths, size), waveforms, 0)
        level = (real.detach().float().square().sum(1) / lengths.clamp_min(1)).sqrt()
        gains = _NOISE * level * torch.rand_like(level)
        delays = torch.randint(most + 1, (batch,), device=real.device)
        places = torch.arange(size + most, device=real.device) + most - delays[:, None]
        late = nn.functional.pad(real, (most, most)).gather(1, places)
        return late + gains[:, None] * torch.randn_like(late), delays

    def _targets(
        self,
        frames: Frames,
        chords: Sequence[Transcription] | Tensor,
        delays: Tensor,
        seconds: float,
    ) -> Tensor:
        edges = frames.edges - delays[:, None]
        if not isinstance(chords, Tensor):
            early = Frames(frames.values, frames.lengths, edges, frames.hop)
            return frame_targets(early, chords, self.labels)
        if chords.ndim != 2 or len(chords) != len(edges) or chords.dtype != torch.long:
            shape = f"({len(edges)}, n)"
            raise UsageError(f"chords must be int64 of shape {shape}, not {describe(chords)}")
        centres = (edges[:, 1:] + edges[:, :-1]) / 2
        places = (centres * (chords.shape[1] / seconds)).long().clamp(0, chords.shape[1] - 1)
        found = chords.to(edges.device).gather(1, places)
        return torch.where(frames.mask & (centres >= 0), found, IGNORE)
