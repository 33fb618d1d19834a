"""A batch's beats, their places in the bar, and each song's tempo, as tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchord.chords.transcription import USUAL_BEAT
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames, is_chroma
from torchchord.core.metre import Overrides
from torchchord.core.tensors import TINY, moved, on_host
from torchchord.kernels.choice import find_kernel
from torchchord.music.beats.hmm import best_beats, places_of
from torchchord.music.beats.network import METRES, Activations
from torchchord.music.beats.tracker import BeatTracker, beat_model
from torchchord.music.triads import with_best_path

#: A beat within this many seconds of the start is moved to 0.
_AT_THE_START = 0.06
#: With only one whole bar, the beats count as steady if they span this share of the recording.
_FILLED = 0.6


class Beats(NamedTuple):
    """The fields are those of ``Recognition``."""

    beat_scores: Tensor
    downbeat_scores: Tensor
    beat_places: Tensor
    beat_edges: Tensor
    beat_lengths: Tensor
    tempo: Tensor


def metres_of(overrides: Overrides) -> Sequence[int]:
    return METRES if overrides.metre is None else (overrides.metre,)


def places_from_states(states: Tensor, metres: Sequence[int]) -> Tensor:
    """From indices among ``places_of(metres)`` to places from 1. An index of -1 becomes 0."""
    places = torch.tensor([0] + [place + 1 for _, place in places_of(metres)], device="cpu")
    return moved(places, states.device)[states + 1]


def beat_times(edges: Tensor) -> Tensor:
    """(batch, steps): the time of a beat on each step."""
    return edges[:, :-1] * (edges[:, :-1] > _AT_THE_START)


def beat_gaps(places: Tensor, edges: Tensor) -> Tensor:
    """(batch, steps): at each beat but the first, the seconds since the last beat. Elsewhere 0."""
    times = torch.where(places > 0, beat_times(edges), -1)
    before = pad(times.cummax(1).values, (1, -1), value=-1)
    return (times - before) * ((places > 0) & (before >= 0))


def tempi(gaps: Tensor) -> Tensor:
    """(batch,) beats a minute from the ``beat_gaps``, as ``Transcription.tempo`` finds them."""
    middle = ((gaps > 0).sum(1, keepdim=True) - 1).clamp_min(0) // 2
    median = torch.where(gaps > 0, gaps, torch.inf).sort(1).values.gather(1, middle)
    is_usual = (gaps > 0) & ((gaps - median).abs() <= USUAL_BEAT * median)
    return 60 * is_usual.sum(1) / ((gaps * is_usual).sum(1) + TINY)


def downbeat_logits(heard: Activations) -> Tensor:
    """The logit of ``sigmoid(beat) * sigmoid(downbeat)``: there is a beat, and it starts a bar."""
    odds_against = torch.stack([-heard.beat, -heard.downbeat, -heard.beat - heard.downbeat])
    return -odds_against.logsumexp(0)


def find_beats(
    tracker: BeatTracker, features: Frames, triads: Frames, overrides: Overrides, may_wait: bool
) -> Beats:
    """Finds the beats from chroma and the triads' probabilities.

    A song without a steady beat gets none. If the user gives an override, one bar line is enough.

    Without a kernel, an accelerator launches hundreds of operations for each second of audio. So
    if the caller ``may_wait`` for the device, the host decodes instead.
    """
    if not is_chroma(features) or features.unit != "frames":
        raise UsageError("the beat tracker needs chroma at a fixed hop, with 12 or 24 values")
    heard, steps = tracker.listen(features, with_best_path(triads))
    metres, edges = metres_of(overrides), steps.edges
    arguments = heard, steps, metres, overrides.bpm, overrides.is_given
    if may_wait and not find_kernel(best_beats.kernel_name, edges.device.type):
        *tables, shortest, costs = beat_model(*arguments)
        states = moved(best_beats(*on_host(*tables), shortest, costs), edges.device)
    else:
        states = tracker(*arguments)
    places = places_from_states(states, metres)
    gaps, bars = beat_gaps(places, edges), (places == 1).sum(1)
    is_filled = gaps.sum(1) > _FILLED * (steps.durations - edges[:, 0])
    is_steady = bars > 0 if overrides.is_given else (bars > 2) | (is_filled & (bars > 1))
    places, tempo = places * is_steady[:, None], tempi(gaps) * is_steady
    return Beats(heard.beat, downbeat_logits(heard), places, edges, steps.lengths, tempo)
