"""Recognising a batch on beats that are found in it, and finding its bars."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchchord.engine.songs import Batch
from torchchord.features.onsets import onset_strength
from torchchord.features.pooling import Boundaries, pool
from torchchord.frames import Frames
from torchchord.music.bars import bar_starts, low_accents
from torchchord.music.pulse import beats_of, has_pulse
from torchchord.pipeline import recognise
from torchchord.recognition import Recognition, transcriptions
from torchchord.steps import Wanted
from torchchord.transcription import Transcription

#: A song's start is a beat if it lies at least this share of one before the next.
_WHOLE_BEAT = 0.75


class Tracked(NamedTuple):
    """A batch as it was heard before its beats were known, and those beats."""

    features: Frames
    rises: Frames
    onsets: Frames
    free: Recognition
    #: The probabilities of ``free``.
    chords: Frames
    beats: Boundaries


def tracked_beats(batch: Batch, wanted: Wanted) -> Tracked:
    features, rises = batch.features(fixed_hop=True), batch.rises()
    free = recognise(batch.model, features, None, replace(wanted, scores=True))
    assert free.scores is not None
    # The path counts for half, since some methods' probabilities hardly move at a change.
    chosen = free.path[..., None] == torch.arange(free.scores.shape[2], device=free.path.device)
    chords = Frames((free.scores.exp() + chosen) / 2, free.lengths, free.edges, features.hop)
    onsets = onset_strength(rises)
    return Tracked(features, rises, onsets, free, chords, beats_of(onsets, chords))


def on_tracked_beats(batch: Batch, wanted: Wanted) -> tuple[list[Transcription], Frames]:
    """Each song, and the chords' probabilities. A song with no pulse is left as it was heard."""
    frames, rises, onsets, free, chords, beats = tracked_beats(batch, wanted)
    model, by_beat = batch.model, pool(chords, beats)
    starts = bar_starts(by_beat, low_accents(rises, by_beat)).cpu().numpy()
    edges, counts = by_beat.edges.cpu().double().numpy().round(4), by_beat.lengths.tolist()
    pulsed = has_pulse(onsets).tolist()
    songs = transcriptions(free, model.labels, batch.durations)
    on_beats = transcriptions(
        recognise(model, frames, beats, wanted), model.labels, batch.durations
    )
    for row, song in enumerate(songs):
        times, first = edges[row, : counts[row]], starts[row, : counts[row]]
        if pulsed[row] and first[1:].sum() > 1:
            skip = int(times[1] - times[0] < _WHOLE_BEAT * (times[2] - times[1]))
            songs[row] = replace(on_beats[row], beats=times[skip:], bars=times[skip:][first[skip:]])
        else:
            songs[row] = replace(song, beats=np.zeros(0), bars=np.zeros(0))
    return songs, chords
