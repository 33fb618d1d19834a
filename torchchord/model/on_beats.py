"""Recognising a batch, finding its beats and bars, and recognising it again on those."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.core.frames import Boundaries, Frames
from torchchord.core.metre import Overrides
from torchchord.core.steps import Wanted
from torchchord.core.transcription import Transcription, beat_ends, places_in_bars
from torchchord.features.pooling import mean_over, pool
from torchchord.model.recognition import Recognition, transcriptions
from torchchord.model.recognizer import Recognizer, decide, pooled_scores, score
from torchchord.music.beats.pulse import Pulse, barred_pulses, tracked_pulses
from torchchord.music.beats.tracker import BeatTracker

#: The seconds by which a network hears a chord before it starts, and the share of a beat's
#: probabilities that are those of its half of the bar.
_EARLY, _HALF_BAR = 0.06, 0.3


class Tracked(NamedTuple):
    """A batch as it was heard before its beats were known, and each song's pulse."""

    scored: tuple[Frames, Tensor | None]
    #: The probabilities of the labels.
    chords: Frames
    songs: list[Transcription]


def chord_probabilities(out: Recognition, hop: float) -> Frames:
    """The path counts for half, since some methods' probabilities hardly move at a change."""
    assert out.scores is not None
    chosen = out.path[..., None] == torch.arange(out.scores.shape[2], device=out.path.device)
    return Frames((out.scores.exp() + chosen) / 2, out.lengths, out.edges, hop)


def track(
    model: Recognizer,
    tracker: BeatTracker,
    features: Frames,
    wanted: Wanted,
    durations: Sequence[float],
    overrides: Overrides,
    given: Sequence[Pulse] = (),
) -> Tracked:
    """From features at a fixed hop. The user's beats may be ``given``, for all songs or none."""
    wanted = replace(wanted, scores=True)
    scored = score(model, features, None, wanted)
    free = decide(model, features, *scored, wanted)
    chords = chord_probabilities(free, scored[0].hop)
    heard = tracker.listen(features, chords)
    pulses = (
        barred_pulses(*heard, given, overrides)
        if given
        else tracked_pulses(tracker, *heard, overrides)
    )
    songs = transcriptions(free, model.labels, durations)
    songs = [replace(song, **pulse._asdict()) for song, pulse in zip(songs, pulses, strict=False)]
    return Tracked(scored, chords, songs)


def cuts_of(song: Transcription) -> np.ndarray:
    """Where its chords may change: on its beats, and where there are none, as they were heard."""
    assert song.beats is not None
    starts, ends = song.intervals[:, 0], beat_ends(song.beats)
    if not len(ends):
        return starts
    # A change that is next to a beat would leave a sliver.
    last = np.searchsorted(song.beats, starts + 0.25, side="right") - 1
    free = starts[(last < 0) | (starts > ends[last] + 0.25)]
    return np.unique(np.r_[0, song.beats, ends[ends < song.duration - 0.1], free])


def _strong_cuts(song: Transcription) -> np.ndarray:
    """The ``cuts_of`` it without the weak beats, which neither start a bar nor halve it."""
    assert song.beats is not None
    metre = song.metre or 1
    strong = [place in (1, None) or 2 * (place - 1) == metre for place in places_in_bars(song)]
    return np.setdiff1d(cuts_of(song), song.beats[np.logical_not(strong)])


def _boundaries(cuts: Iterable[np.ndarray], features: Frames) -> Boundaries:
    """In a shape that mostly depends on that of the features alone, which spares a GPU new ones."""
    (rows, time), songs = features.values.shape[:2], list(cuts)
    found = Boundaries.from_times(songs + [np.zeros(0)] * (rows - len(songs)), unit="beats")
    spare = -found.times.shape[1] % max(1, time // 4)
    return replace(found, times=torch.nn.functional.pad(found.times, (0, spare)))


def beat_boundaries(songs: Sequence[Transcription], features: Frames) -> Boundaries:
    return _boundaries(map(cuts_of, songs), features)


def _scores_on_beats(tracked: Tracked, features: Frames) -> tuple[Frames, Tensor | None]:
    """Of a scorer that has its own hop, and so has scored the frames already."""
    scored, bass = tracked.scored
    late = torch.minimum(scored.edges + _EARLY * (scored.edges > 0), scored.durations[:, None])
    beats = beat_boundaries(tracked.songs, features)
    scored, bass = pooled_scores(replace(scored, edges=late), bass, beats)
    own = scored.with_values(scored.values.exp())
    halves = pool(own, _boundaries(map(_strong_cuts, tracked.songs), features))
    shared = own.values.lerp(mean_over(halves.values, halves.edges, own.edges), _HALF_BAR)
    return scored.with_values(shared.clamp_min(1e-20).log()), bass


def on_beats(
    model: Recognizer, features: Frames, tracked: Tracked, wanted: Wanted
) -> list[Transcription]:
    """The chords decided again on the beats. A song with no pulse is left as it was heard."""
    if model.hop is None:
        scored = score(model, features, beat_boundaries(tracked.songs, features), wanted)
    else:
        scored = _scores_on_beats(tracked, features)
    durations = [song.duration for song in tracked.songs]
    again = transcriptions(decide(model, features, *scored, wanted), model.labels, durations)
    pairs = zip(again, tracked.songs, strict=True)
    return [with_pulse_of(new, old) if old.tempo else old for new, old in pairs]


def with_pulse_of(song: Transcription, other: Transcription) -> Transcription:
    return replace(song, beats=other.beats, bars=other.bars, beat_length=other.beat_length)
