"""Recognising a batch, finding its beats and bars, and deciding the chords again on the beats."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.transcription import Transcription, beat_ends, places_in_bars
from torchchord.core.frames import Boundaries, Frames
from torchchord.core.metre import Overrides
from torchchord.core.steps import Wanted
from torchchord.core.tensors import moved
from torchchord.model.recognition import Recognition, transcriptions, with_confidence
from torchchord.model.recognizer import (
    Recognizer,
    chords_for_beats,
    decide,
    pooled_scores,
    recognise,
    score,
    smooth,
)
from torchchord.music.beats.pulse import Pulse, barred_pulses, with_bar_at
from torchchord.music.tidying import change_costs, looped_chords, tidy_bass, tidy_chords

#: In seconds: how early the network hears a chord, and the least gap between a change and a beat.
_EARLY, _SLIVER = 0.06, 0.25
#: Chords change freely in a gap between the user's beats that is longer than both of these.
_LONG_SECONDS, _LONG_BEATS = 8.0, 4


class Tracked(NamedTuple):
    """A batch's scores and chords before they are moved onto beats, with each song's beats."""

    scored: tuple[Frames, Tensor | None]
    songs: list[Transcription]
    has_given_beats: bool = False


def track(
    model: Recognizer,
    features: Frames,
    wanted: Wanted,
    durations: Sequence[float],
    overrides: Overrides,
    given: Sequence[Pulse] = (),
) -> Tracked:
    """Finds chords and beats in features at a fixed hop. Beats are ``given`` for all or none."""
    wanted = replace(wanted, beats=not given, on_host=True)
    scored = score(model, features, None, wanted)
    free = decide(model, features, *scored, wanted, overrides)
    songs = transcriptions(free, model.labels, durations, overrides)
    if not given:
        return Tracked(scored, songs)
    if overrides.metre or any(pulse.bars is None for pulse in given):
        assert model.beat_tracker is not None
        chords = chords_for_beats(model, features, scored[0])
        pulses = barred_pulses(*model.beat_tracker.listen(features, chords), given, overrides)
    else:
        pulses = [with_bar_at(pulse, overrides.bar_at, may_move=False) for pulse in given]
    songs = [replace(song, **pulse._asdict()) for song, pulse in zip(songs, pulses, strict=False)]
    return Tracked(scored, songs, has_given_beats=True)


def _cuts(song: Transcription, has_given_beats: bool) -> np.ndarray:
    """The times where chords may change: the beats and, within a rest, the detected changes."""
    assert song.beats is not None
    rests = np.r_[0, beat_ends(song.beats)]
    if has_given_beats:
        beat, gap_ends = 60 / (song.tempo or np.inf), np.r_[song.beats, song.duration]
        is_long = np.diff(gap_ends, prepend=0) > max(_LONG_SECONDS, _LONG_BEATS * beat)
        rests = np.where(is_long, np.r_[0, song.beats + beat], gap_ends)
    heard = song.intervals[:, 0]
    is_free = heard > rests[np.searchsorted(song.beats, heard + _SLIVER)] + _SLIVER
    return np.unique(np.r_[0, song.beats, rests[rests < song.duration - 0.1], heard[is_free]])


def _padded(rows: Sequence[np.ndarray], features: Frames, filler: float) -> Tensor:
    """Stacks the rows at a width that depends mostly on the features, so a GPU sees few shapes."""
    (batch, time), longest = features.values.shape[:2], max(map(len, rows))
    table = np.full((batch, longest + -longest % max(1, time // 4)), filler)
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return moved(torch.from_numpy(table).to(features.edges.dtype), features.edges.device)


def beat_boundaries(
    songs: Sequence[Transcription], features: Frames, has_given_beats: bool = False
) -> Boundaries:
    times = _padded([_cuts(song, has_given_beats) for song in songs], features, np.inf)
    return Boundaries(times, times.isfinite().sum(1), "beats")


def _places(songs: Sequence[Transcription], features: Frames, starts: Tensor) -> Tensor:
    """Each frame's place in its bar, from 1. In a rest, and just after a rest, the place is 1."""
    times = _padded([np.r_[song.beats, np.inf] for song in songs], features, np.inf)
    rows = [np.array([place or 1 for place in places_in_bars(song)] + [1]) for song in songs]
    nearest = torch.searchsorted(times, starts.contiguous())
    places = _padded(rows, features, 1).gather(1, nearest).long()
    is_beat = times.gather(1, nearest) == starts
    return torch.where(is_beat & is_beat.roll(1, 1), places, 1)


def _tidied(
    model: Recognizer, features: Frames, tracked: Tracked, cuts: Boundaries, wanted: Wanted
) -> Recognition:
    """Pick a chord per beat by pooling the frame scores of a scorer trained at a fixed hop."""
    frames, bass = tracked.scored
    late = torch.where(frames.edges > 0, frames.edges + _EARLY, frames.edges)
    frames = replace(frames, edges=torch.minimum(late, frames.durations[:, None]))
    beats, bass = pooled_scores(frames, bass, cuts)
    places = _places(tracked.songs, features, beats.edges[:, :-1])
    metres = _padded([np.array([song.metre or 1]) for song in tracked.songs], features, 1)
    costs = change_costs(places, metres[:, :1])
    tidy = tidy_chords(beats, looped_chords(frames, beats, places), costs, model.labels)
    out = decide(model, features, tidy, None, replace(wanted, confidence=False))
    if bass is not None:
        out = replace(out, bass=tidy_bass(beats.with_values(bass), out.path, costs, model.labels))
    if wanted.confidence:  # The tidied scores would overstate the confidence.
        heard = smooth(model.temporal[:-1], beats, Wanted(scores=True)).scores
        assert heard is not None
        out = with_confidence(out, heard.exp())
    return out


def on_beats(
    model: Recognizer, features: Frames, tracked: Tracked, wanted: Wanted
) -> list[Transcription]:
    """Decide the chords again on the beats. A song without beats keeps its first result."""
    cuts = beat_boundaries(tracked.songs, features, tracked.has_given_beats)
    wanted = replace(wanted, key=False)
    if model.hop is None:
        out = recognise(model, features, cuts, wanted)
    else:
        out = _tidied(model, features, tracked, cuts, wanted)
    again = transcriptions(out, model.labels, [song.duration for song in tracked.songs])
    return [
        replace(
            with_pulse_of(new, old), key=old.key, keys=old.keys, key_confidence=old.key_confidence
        )
        if old.tempo or tracked.has_given_beats
        else old
        for new, old in zip(again, tracked.songs, strict=True)
    ]


def pulse_of(song: Transcription) -> Pulse:
    assert song.beats is not None
    return Pulse(song.beats, song.bars, song.beat_length, song.beat_confidence)


def with_pulse_of(song: Transcription, other: Transcription) -> Transcription:
    return replace(song, **pulse_of(other)._asdict())
