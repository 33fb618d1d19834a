"""The results that a request can ask for. Each function computes only what its result needs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from torchchord.chords.labels import ROOTS
from torchchord.core.frames import Boundaries, Frames
from torchchord.core.steps import Wanted
from torchchord.core.transcription import Transcription
from torchchord.features.notes import NOTES
from torchchord.features.pooling import pool
from torchchord.features.spectra import CQT, Notes
from torchchord.model.on_beats import Tracked, beat_boundaries, chord_probabilities, on_beats, track
from torchchord.model.recognition import transcriptions
from torchchord.model.recognizer import Recognizer, decide, recognise, score, smooth
from torchchord.model.shipped import beat_tracker
from torchchord.music.beats.pulse import Pulse
from torchchord.music.charts import ChartEvidence, change_weights, silence_on_time
from torchchord.music.spelling import respelled
from torchchord.runtime.batches import PaddedBatch
from torchchord.runtime.reading import Ending
from torchchord.runtime.settings import Request


class Result(NamedTuple):
    """The result for one recording. Its tensors are on the CPU, each with a batch size of 1."""

    ending: Ending
    song: Transcription | None = None
    features: Frames | None = None
    #: Log-scores of the labels.
    scores: Frames | None = None
    #: The names of the scores' columns or, without scores, of the features' columns.
    columns: tuple[str, ...] = ()
    chord_probabilities: Tensor | None = None
    chart_evidence: ChartEvidence | None = None


def chords(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """Each song's transcription."""
    whole = request.returns
    wanted = Wanted(
        confidence=whole or request.format != "lab",
        profile=whole or request.format in ("json", "jams") or request.spelling == "key",
        bass=model.inversions,
        scores=request.with_frames,
        chord_probabilities=request.with_frames,
    )
    frames = batch.features(model, fixed_hop=request.boundaries is not None)
    if request.needs_beat_tracker:
        tracked = _tracked(model, batch, request, frames, wanted)
        songs = on_beats(model, frames, tracked, wanted)
        scored, probabilities = tracked.scored[0], None
    else:
        out = recognise(model, frames, batch.boundaries(request.unit), wanted)
        songs = transcriptions(out, model.labels, batch.durations)
        probabilities = out.chord_probabilities
        if out.scores is not None:
            scored = Frames(out.scores, out.lengths, out.edges, frames.hop)
    songs = [
        replace(song, key=request.key or song.key, warnings=ending.stored_warnings)
        for song, ending in zip(songs, batch.endings, strict=True)
    ]
    songs = [respelled(song, request.spelling, request.transpose) for song in songs]
    if not request.with_frames:
        return [*map(Result, batch.endings, songs)]
    [ending], [song] = batch.endings, songs
    chroma, scored = _song_of(_on_host(frames), 0), _song_of(_on_host(scored), 0)
    prior = None if probabilities is None else probabilities[0].cpu()
    return [Result(ending, song, chroma, scored, tuple(model.labels), prior)]


def features(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The front end's values, averaged between the boundaries if there are any."""
    frames, boundaries = _frames_and_boundaries(model, batch, request)
    frames = _on_host(frames if boundaries is None else pool(frames, boundaries))
    columns = tuple(_columns(model.features)[: frames.values.shape[2]])
    return [
        Result(ending, features=_song_of(frames, row), columns=columns)
        for row, ending in enumerate(batch.endings)
    ]


def scores(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The labels' log-probabilities after the temporal steps."""
    wanted = Wanted(path=False, scores=True)
    scored, _ = score(model, *_frames_and_boundaries(model, batch, request), wanted)
    values = smooth(model.temporal, scored, wanted).scores
    assert values is not None
    smoothed = _on_host(scored.with_values(values))
    return [
        Result(ending, scores=_song_of(smoothed, row), columns=tuple(model.labels))
        for row, ending in enumerate(batch.endings)
    ]


def frames(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The front end's values at its fixed hop, with its onsets."""
    whole = batch.features(model, fixed_hop=True).to("cpu")
    return [Result(end, features=_song_of(whole, row)) for row, end in enumerate(batch.endings)]


def chart_evidence(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The scores that ``align`` matches a chart against. The batch must hold one song."""
    frames = batch.features(model, fixed_hop=True)
    wanted = Wanted(scores=True, bass=True)
    scored, bass = score(model, frames, None, wanted)
    assert bass is not None
    scored = silence_on_time(scored)
    probabilities = chord_probabilities(decide(model, frames, scored, bass, wanted), scored.hop)
    beats, _ = beat_tracker(frames.values.device).listen(frames, probabilities)
    changes = change_weights(frames, beats, probabilities)
    evidence = ChartEvidence(model.labels, _on_host(scored), bass.cpu(), _on_host(changes))
    [ending] = batch.endings
    return [Result(ending, chart_evidence=evidence)]


def _tracked(
    model: Recognizer, batch: PaddedBatch, request: Request, frames: Frames, wanted: Wanted
) -> Tracked:
    given = [*map(_given_beats, batch.endings)] if request.boundaries == "beats" else []
    tracker = beat_tracker(frames.values.device)
    return track(model, tracker, frames, wanted, batch.durations, request.overrides, given)


def _given_beats(ending: Ending) -> Pulse:
    """The user's beats and bars, as far as they lie within the recording."""
    assert ending.cuts is not None
    beats, bars, beat_length = ending.cuts
    beats = np.unique(beats[(beats >= 0) & (beats < ending.seconds)])
    return Pulse(beats, None if bars is None else bars[bars < ending.seconds], beat_length)


def _frames_and_boundaries(
    model: Recognizer, batch: PaddedBatch, request: Request
) -> tuple[Frames, Boundaries | None]:
    frames = batch.features(model, fixed_hop=request.boundaries is not None)
    if request.boundaries != "auto":
        return frames, batch.boundaries(request.unit)
    return frames, beat_boundaries(_tracked(model, batch, request, frames, Wanted()).songs, frames)


def _columns(front_end: nn.Module) -> list[str]:
    if isinstance(front_end, CQT):
        return [f"{hertz:.2f} Hz" for hertz in front_end.frequencies.tolist()]
    if isinstance(front_end, Notes):
        return [f"{ROOTS[note % 12]}{note // 12}" for note in range(9, 9 + NOTES)]
    return [*ROOTS, *(f"bass {root}" for root in ROOTS)]


def _on_host(frames: Frames) -> Frames:
    return replace(frames, notes=None, onsets=None).to("cpu")


def _song_of(frames: Frames, row: int) -> Frames:
    """One song of a batch on the host, without its padding or its notes."""
    own, time = slice(row, row + 1), int(frames.lengths[row])
    times = frames.lengths[own], frames.edges[own, : time + 1], frames.hop, frames.unit
    onsets = None if frames.onsets is None else frames.onsets[own, :time]
    return Frames(frames.values[own, :time], *times, onsets=onsets)
