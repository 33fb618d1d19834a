"""Aligning a chart to a recording: how well each chord fits each moment, and the best times."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.chords.keys import moved_label
from torchchord.chords.labels import NO_CHORD, UNKNOWN, parse_chord
from torchchord.chords.transcription import Alignment
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames
from torchchord.core.limits import MAX_ALIGNED_CELLS
from torchchord.core.tensors import TINY, moved, song_mean, take_frames
from torchchord.core.transcription import run_starts
from torchchord.features.onsets import onset_strength, spectral_flux
from torchchord.features.pooling import mean_over
from torchchord.music.beats.network import Activations
from torchchord.temporal.hmm.left_to_right import best_alignment
from torchchord.temporal.step import log_normalised

#: What it costs to have heard another root, a tone too many or too few, another third, or N for a
#: chord.
_ROOT, _TONE, _THIRD, _SOUND = 1.5, 0.7, 1.5, 7.0
#: The weight of the bass against the chord, and the bass's likelihood where the chart has no chord.
_BASS, _ANY_BASS = 0.7, 0.3
#: The weight of an onset as a sign of a chord change, and a change's likelihood off a bar line.
_ONSET, _OFF_THE_BAR = 1.5, 0.02
#: The likelihood of music before or after the chart's chords.
_OUTSIDE = 0.03
#: In seconds: a step, the shortest chord, and the past over which each step's scores are averaged.
#: The average delays the scores by half as much, since a window hears a chord before it starts.
_STEP, _SHORTEST, _PAST = 512 / 22050, 0.28, 0.116


class ChartEvidence(NamedTuple):
    """One song's scores, from which a chart is aligned."""

    labels: Sequence[str]
    #: Log-scores of the labels.
    scores: Frames
    #: (1, time, 12) evidence for each bass note, if the model hears a bass.
    bass: Tensor | None
    #: At a finer hop: the log-weight of a change of chord.
    changes: Frames


@functools.lru_cache(maxsize=1 << 16)
def _distance(written: str, heard: str) -> float:
    one, other = parse_chord(written), parse_chord(heard)
    if one is None or other is None:
        return 0.0 if written == heard else 1.0 if written == UNKNOWN else _SOUND
    own, theirs = ({(chord.root + tone) % 12 for tone in chord.tones} for chord in (one, other))
    third = {3, 4} & set(one.tones) != {3, 4} & set(other.tones)
    return _TONE * len(own ^ theirs) + (_ROOT if one.root != other.root else _THIRD * third)


def likelihoods(probabilities: Tensor, labels: Sequence[str], chords: Sequence[str]) -> Tensor:
    """(..., labels) to (..., chords): ``sum over labels of p(label) exp(-distance(chord, label))``.

    So a chord need not be among the labels, and still fits if it is recognised as a similar chord.
    """
    rows = [[_distance(chord, label) for chord in chords] for label in labels]
    distances = torch.tensor(rows, dtype=probabilities.dtype)
    return probabilities @ moved(distances, probabilities.device).neg().exp()


def silence_on_time(scores: Frames) -> Frames:
    """Blend each frame towards the next frame, by the next frame's probability of ``N``.

    A window still hears a chord for a frame or two after it has ended.
    """
    own = scores.values.softmax(2)
    places = torch.arange(1, own.shape[1] + 1, device=own.device)
    following = take_frames(own, places.minimum(scores.lengths[:, None] - 1))
    return scores.with_values(log_normalised(own.lerp(following, following[..., -1:])))


def change_weights(features: Frames, beats: Activations, chords: Frames) -> Frames:
    """(batch, steps, 1): the log-weight of a change of chord, at an onset and at a bar line."""
    onsets = onset_strength(spectral_flux(features))
    level = song_mean(onsets.values, onsets.lengths)[:, None] + TINY
    bar_lines = (beats.beat.sigmoid() * beats.downbeat.sigmoid())[..., None]
    weights = _ONSET * (onsets.values / level).log1p() + (bar_lines / _OFF_THE_BAR).log1p()
    # Weights stay at or below 0, or strong onsets would cut the chart short. In silence they are 0.
    sounding = 1 - mean_over(chords.values[..., -1:], chords.edges, onsets.edges)
    return onsets.with_values(sounding * (weights - weights.amax(1, keepdim=True)))


def _log_likelihoods(heard: ChartEvidence, chords: Sequence[str]) -> Tensor:
    """(1, steps, chords + 1), with what is outside the chart last."""
    # Flatter probabilities let the rare qualities be heard.
    probabilities = (heard.scores.values / 2).softmax(2)
    outside = _OUTSIDE + (1 - _OUTSIDE) * heard.scores.values.softmax(2)[..., -1:]
    logs = torch.cat([likelihoods(probabilities, heard.labels, chords), outside], 2).log()
    if heard.bass is not None:
        notes = [(c.root + c.bass) % 12 if (c := parse_chord(label)) else 12 for label in chords]
        shares = heard.bass / (heard.bass.sum(2, keepdim=True) + TINY)
        shares = nn.functional.pad(shares, (0, 1), value=_ANY_BASS)[..., [*notes, 12]]
        logs = logs + _BASS * (shares + 0.05).log()
    fine = mean_over(logs, heard.scores.edges, heard.changes.edges)
    past = round(_PAST / heard.changes.hop)
    padded = nn.functional.pad(fine.mT, (past - 1, 0), "replicate")
    return nn.functional.avg_pool1d(padded, past, 1).mT * (heard.changes.hop / heard.scores.hop)


def _best_steps(heard: ChartEvidence, chart: Sequence[str]) -> tuple[float, Tensor]:
    """The best score, and the start steps of the lead-in, of each chord, and of the tail."""
    distinct, steps = list(dict.fromkeys(chart)), heard.changes
    columns = [-1, *map(distinct.index, chart), -1]
    shortest = min(round(_SHORTEST / steps.hop), max(1, int(steps.lengths[0]) // (2 * len(chart))))
    edges, score = best_alignment(
        _log_likelihoods(heard, distinct)[..., columns],
        steps.lengths,
        shortest=torch.tensor([[0, *[shortest] * len(chart), 0]]),
        changes=steps.values[..., 0],
    )
    return float(score), edges


def check_size(chart: Sequence[str], duration: float, steps: int | None = None) -> None:
    """Raise if the chords are too many. Before the analysis, the steps follow from the duration."""
    count, steps = len(run_starts(np.array(chart))), steps or int(duration / _STEP) + 1
    if count > (limit := min(steps, MAX_ALIGNED_CELLS // steps)):
        raise UsageError(f"{count} chords are too many: the limit for {duration:.1f} s is {limit}")


def aligned(
    heard: ChartEvidence, chart: Sequence[str], moves: Sequence[int], duration: float
) -> Alignment:
    """The Harte labels of a ``chart`` in time, moved by the semitones that fit best."""
    check_size(chart, duration, int(heard.changes.lengths[0]))
    starts = run_starts(np.array(chart))
    charts = {move: [moved_label(x, move, None) if move else x for x in chart] for move in moves}
    found = {move: _best_steps(heard, [own[i] for i in starts]) for move, own in charts.items()}
    move = max(found, key=lambda move: found[move][0])
    times = heard.changes.edges.gather(1, found[move][1])[0].cpu().double().numpy().round(4)
    times[times >= times[-1]] = duration
    # Nothing can be heard between a chord and its repeat, so they share their time equally.
    shared = np.interp(np.arange(len(chart) + 1), [*starts, len(chart)], times[1:-1])
    edges = np.r_[0, shared, duration]
    labels = [NO_CHORD, *charts[move], NO_CHORD]
    sure = _confidences(heard, labels, edges)
    sounding = np.diff(edges) * np.where([label == NO_CHORD for label in labels], 1 - sure, 1)
    chords = np.array([label != NO_CHORD for label in labels])
    fit = (sure * sounding)[chords].sum() / (sounding.sum() + TINY) * sure[chords].mean()
    kept = _without_empty_ends(labels, edges)
    bounds = np.r_[0, edges[kept[1:]], duration]
    intervals, names = np.column_stack([bounds[:-1], bounds[1:]]), [labels[i] for i in kept]
    sure = _confidences(heard, names, bounds)
    return Alignment(intervals, names, sure, fit=round(float(fit**0.5), 3), transpose=move)


def _without_empty_ends(labels: list[str], edges: np.ndarray) -> list[int]:
    """The indices to keep. An ``N`` at an end goes if it is a sliver, or the chart has its own."""
    first, last = (
        labels[inner] != NO_CHORD and seconds > _SHORTEST / 2
        for inner, seconds in ((1, edges[1]), (-2, edges[-1] - edges[-2]))
    )
    return [*range(not first, len(labels) - (not last))]


def _confidences(heard: ChartEvidence, labels: list[str], edges: np.ndarray) -> np.ndarray:
    """Each label's mean likelihood between its edges."""
    scores, distinct = heard.scores, list(dict.fromkeys(labels))
    bounds = moved(torch.from_numpy(edges[None]), scores.edges.device, scores.edges.dtype)
    means = mean_over(
        likelihoods(scores.values.softmax(2), heard.labels, distinct), scores.edges, bounds
    )
    columns = [distinct.index(label) for label in labels]
    return means[0].cpu().double().numpy()[range(len(labels)), columns].clip(0, 1)
