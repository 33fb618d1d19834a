"""Recognising a batch on beats that are found in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchchord.features.onsets import onset_strength, spectral_flux
from torchchord.features.pooling import pool
from torchchord.frames import Boundaries, Frames
from torchchord.music.bars import beats_and_bars
from torchchord.music.pulse import beats_of, has_pulse
from torchchord.pipeline import Recognizer, recognise
from torchchord.recognition import Recognition, transcriptions
from torchchord.steps import Wanted
from torchchord.transcription import Transcription


class Tracked(NamedTuple):
    """A batch as it was heard before its beats were known, and those beats."""

    free: Recognition
    #: The probabilities of ``free``.
    chords: Frames
    flux: Frames
    beats: Boundaries


def tracked_beats(model: Recognizer, features: Frames, wanted: Wanted) -> Tracked:
    """From features at a fixed hop."""
    free, flux = (
        recognise(model, features, None, replace(wanted, scores=True)),
        spectral_flux(features),
    )
    assert free.scores is not None
    # The path counts for half, since some methods' probabilities hardly move at a change.
    chosen = free.path[..., None] == torch.arange(free.scores.shape[2], device=free.path.device)
    chords = Frames((free.scores.exp() + chosen) / 2, free.lengths, free.edges, features.hop)
    return Tracked(free, chords, flux, beats_of(onset_strength(flux), chords))


def on_tracked_beats(
    model: Recognizer, features: Frames, wanted: Wanted, durations: Sequence[float]
) -> tuple[list[Transcription], Frames]:
    """Each song, and the chords' probabilities. A song with no pulse is left as it was heard."""
    free, chords, flux, beats = tracked_beats(model, features, wanted)
    times, pulsed = (
        beats_and_bars(pool(chords, beats), flux),
        has_pulse(onset_strength(flux)).tolist(),
    )
    songs = transcriptions(free, model.labels, durations)
    on_beats = transcriptions(recognise(model, features, beats, wanted), model.labels, durations)
    for row, song in enumerate(songs):
        found = times[row] if pulsed[row] else None
        song, (own, bars) = (song, np.zeros((2, 0))) if found is None else (on_beats[row], found)
        songs[row] = replace(song, beats=own, bars=bars)
    return songs, chords
