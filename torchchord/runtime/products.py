"""The results that a request can ask for. Each function computes only what its result needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import ROOTS
from torchchord.chords.respelling import respelled
from torchchord.chords.transcription import Transcription
from torchchord.core.frames import Boundaries, Frames, is_chroma
from torchchord.core.metre import Overrides
from torchchord.core.steps import Wanted
from torchchord.features.notes import NOTES
from torchchord.features.pooling import pool
from torchchord.features.spectra import CQT, Notes
from torchchord.io.stored.features import stored_arrays
from torchchord.model.confidence import with_tuning_doubt
from torchchord.model.keys import with_keys
from torchchord.model.on_beats import (
    Tracked,
    beat_boundaries,
    on_beats,
    pulse_of,
    track,
)
from torchchord.model.recognition import transcriptions
from torchchord.model.recognizer import (
    Recognizer,
    chords_for_beats,
    recognise,
    score,
    scorer_input,
    smooth,
)
from torchchord.music.beats.pulse import Pulse
from torchchord.music.charts import ChartEvidence, change_weights, silence_on_time
from torchchord.runtime.batches import PaddedBatch
from torchchord.runtime.reading import Ending
from torchchord.runtime.settings import Request
from torchchord.scoring.network.note_network import NoteNetwork


class Result(NamedTuple):
    """The result for one recording. Its tensors are on the CPU, each with a batch size of 1."""

    ending: Ending
    song: Transcription | None = None
    features: Frames | None = None
    #: Log-scores of the labels.
    scores: Frames | None = None
    #: The names of the scores' columns.
    columns: tuple[str, ...] = ()
    chord_probabilities: Tensor | None = None
    chart_evidence: ChartEvidence | None = None
    #: The contents of a file of features, as numpy arrays.
    arrays: Mapping[str, Any] = {}


def chords(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """Each song's transcription."""
    whole = request.returns
    wanted = Wanted(
        confidence=whole or request.format != "lab",
        key=whole or request.format in ("json", "jams") or request.spelling == "key",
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
        replace(with_tuning_doubt(song, model.features), warnings=ending.stored_warnings)
        for song, ending in zip(songs, batch.endings, strict=True)
    ]
    if wanted.key and request.key:
        songs = [with_keys(song, request.key) for song in songs]
    songs = [respelled(song, request.spelling, request.transpose) for song in songs]
    if not request.with_frames:
        return [*map(Result, batch.endings, songs)]
    [ending], [song] = batch.endings, songs
    chroma, scored = _song_of(_on_host(frames), 0), _song_of(_on_host(scored), 0)
    prior = None if probabilities is None else probabilities[0].cpu()
    return [Result(ending, song, chroma, scored, tuple(model.labels), prior)]


def features(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The frames to store. If there are boundaries, each stretch between them gets one frame."""
    frames = batch.features(model, fixed_hop=request.boundaries is not None)
    boundaries = batch.boundaries(request.unit)
    pulses: list[Pulse] = []
    if request.boundaries == "beats":
        pulses = [*map(_given_beats, batch.endings)]
    elif request.boundaries == "auto":
        songs = batch.beats or _tracked(model, batch, request, frames, Wanted()).songs
        boundaries, pulses = beat_boundaries(songs, frames), [*map(pulse_of, songs)]
    frames = _frames_of_kind(model, frames, boundaries, request.kind)
    frames = replace(frames, onsets=None).to("cpu")
    each = [_song_of(frames, row) for row in range(len(batch.endings))]
    if pulses:
        each = [*map(_with_beats_marked, each, pulses)]
    about = _description(model, request.kind, frames.values.shape[2])
    return [
        Result(ending, arrays=stored_arrays(own) | about)
        for ending, own in zip(batch.endings, each, strict=True)
    ]


def beats(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """Each song's beats and bars, with its chords before they are moved onto the beats."""
    frames = batch.features(model, fixed_hop=True)
    wanted = Wanted(confidence=request.returns or request.format != "lab")
    return [*map(Result, batch.endings, _tracked(model, batch, request, frames, wanted).songs)]


def frames(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The front end's values at its fixed hop, with its onsets."""
    whole = batch.features(model, fixed_hop=True).to("cpu")
    return [Result(end, features=_song_of(whole, row)) for row, end in enumerate(batch.endings)]


def chart_evidence(model: Recognizer, batch: PaddedBatch, request: Request) -> list[Result]:
    """The scores that ``align`` matches a chart against. The batch must hold one song."""
    frames = batch.features(model, fixed_hop=True)
    wanted = Wanted(scores=True, bass=is_chroma(frames) and frames.values.shape[2] == 24)
    scored, bass = score(model, frames, None, wanted)
    scored = silence_on_time(scored)
    [ending], [song] = batch.endings, batch.songs
    if (changes := song.changes) is None:
        assert model.beat_tracker is not None
        triads = chords_for_beats(model, frames, scored)
        heard, _ = model.beat_tracker.listen(frames, triads)
        changes = _on_host(change_weights(frames, heard, triads))
    if scored.values.shape[2] != len(model.labels):  # A temporal step merges them into the labels.
        scored = scored.with_values(cast(Tensor, smooth(model.temporal, scored, wanted).scores))
    bass = None if bass is None else bass.cpu()
    evidence = ChartEvidence(model.labels, _on_host(scored), bass, changes)
    return [Result(ending, chart_evidence=evidence)]


def _tracked(
    model: Recognizer, batch: PaddedBatch, request: Request, frames: Frames, wanted: Wanted
) -> Tracked:
    given = [*map(_given_beats, batch.endings)] if request.boundaries == "beats" else []
    if not batch.beats:
        return track(model, frames, wanted, batch.durations, request.overrides, given)
    pulses = [*map(pulse_of, batch.beats)]  # The overrides are already applied to these beats.
    tracked = track(model, frames, wanted, batch.durations, Overrides(), pulses)
    return tracked._replace(has_given_beats=bool(given))


def _given_beats(ending: Ending) -> Pulse:
    """The user's beats and bars, as far as they lie within the recording."""
    assert ending.cuts is not None
    beats, bars, beat_length = ending.cuts
    beats = np.unique(beats[(beats >= 0) & (beats < ending.seconds)])
    return Pulse(beats, None if bars is None else bars[np.isin(bars, beats)], beat_length)


def _frames_of_kind(
    model: Recognizer, frames: Frames, boundaries: Boundaries | None, kind: str | None
) -> Frames:
    if kind == "scores":
        wanted = Wanted(path=False, scores=True)
        scored, _ = score(model, frames, boundaries, wanted)
        return scored.with_values(cast(Tensor, smooth(model.temporal, scored, wanted).scores))
    if kind == "embed":
        frames, network = scorer_input(model, frames), cast(NoteNetwork, model.scorer)
        frames = frames.with_values(network.embed(frames.values, frames.lengths, frames.notes))
    if kind != "features":
        frames = frames.with_notes(None)
    return frames if boundaries is None else pool(frames, boundaries)


def _with_beats_marked(song: Frames, pulse: Pulse) -> Frames:
    def starts_at(times: np.ndarray) -> Tensor:
        # ``pool`` makes no edge within a millisecond of the start.
        edges = torch.from_numpy(times * (times > 1e-3)).to(song.edges.dtype)
        return torch.isin(song.edges[:, :-1], edges)

    is_downbeat = None if pulse.bars is None else starts_at(pulse.bars)
    return replace(song, is_beat=starts_at(pulse.beats), is_downbeat=is_downbeat)


def _description(model: Recognizer, kind: str | None, width: int) -> dict[str, Any]:
    """The columns' names, the class that made the values, and a CQT's reference sample rate."""
    step, about = model.features, {}
    if kind == "scores":
        step, columns = model, model.labels
    elif kind == "embed":
        step = model.scorer
        columns = [f"{root} {channel}" for root in ROOTS for channel in range(width // 12)]
    elif isinstance(step, CQT):
        assert model.recipe is not None
        about = {"sample_rate": model.recipe[1]["sample_rate"]}
        columns = [f"{hertz:.2f} Hz" for hertz in step.frequencies.tolist()]
    elif isinstance(step, Notes):
        columns = [f"{ROOTS[note % 12]}{note // 12}" for note in range(9, 9 + NOTES)]
    else:
        columns = [*ROOTS, *(f"bass {root}" for root in ROOTS)][:width]
    return about | {"columns": columns, "made_by": type(step).__name__}


def _on_host(frames: Frames) -> Frames:
    return replace(frames, notes=None, onsets=None).to("cpu")


def _song_of(frames: Frames, row: int) -> Frames:
    """One song of a batch on the host, without its padding."""
    return frames[row, : int(frames.lengths[row])]
