"""A recogniser's output for a batch, and its conversion to a transcription for each song."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.keys import KEY_NAMES
from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.chords.transcription import Transcription, timed_keys
from torchchord.core.errors import InputWarning
from torchchord.core.frames import Frames
from torchchord.core.metre import NO_OVERRIDES, Overrides
from torchchord.core.public import public
from torchchord.core.tensors import on_host
from torchchord.core.transcription import run_starts
from torchchord.model.confidence import beat_confidence, triad_confidence
from torchchord.music.beats.bars import beat_times
from torchchord.music.beats.pulse import tracked_pulse
from torchchord.temporal.segments import to_transcription


@public
@dataclass(frozen=True, eq=False)
class Recognition:
    """What a recogniser finds in a batch.

    Attributes:
        scores: (batch, time, labels) finite log-probabilities; None if they were not asked for.
        path: (batch, time) label indices, -1 on padding.
        lengths: (batch,) frames.
        edges: (batch, time + 1) seconds.
        chord_probabilities: (batch, labels), the EM's estimate for each song; None without an EM.
        bass: (batch, time, 12) evidence for each bass note; None without ``inversions``.
        confidence: (batch, time), the probability of the path's label; None without ``scores``.
            It is taken before a final HMM, since an HMM's marginals are nearly always certain.
        tuning: (batch,), the pitch of A in Hz; None if the features do not say.
        finite: (batch,), false for a song with a NaN or an infinity in its samples or features.
            Its ``scores`` mean nothing, and its ``path`` is ``N``.
        fine_edges: (batch, time + 1), the ``edges`` with each change of chord moved to where it is
            heard, as in the transcriptions; None if the recogniser does not move changes.
        key_scores: (batch, time, 24) log-probabilities of the local key: the major keys from C, and
            then the minor keys. All three key fields are None without ``scores``.
        key_path: (batch, time), the decoded keys; -1 on padding, and in a song without chords.
        key: (batch,), the key that lasts longest; -1 in a song without chords.
        beat_scores, downbeat_scores: (batch, steps) logits that a beat falls on a step of 23 ms,
            and that a bar starts there. The fields from here to ``scored`` are None without beats.
        beat_places: (batch, steps), each decoded beat's place in its bar from 1, and elsewhere 0.
        beat_edges, beat_lengths: the steps' (batch, steps + 1) edges, and their (batch,) counts.
        tempo: (batch,) beats a minute; 0 without a steady beat.
        features, scored: the outputs of the front end and of the scorer, from which
            ``transcriptions`` decides the chords again on the beats.
        probabilities: (batch, time, labels), from which ``confidence`` is taken.
    """

    scores: Tensor | None
    path: Tensor
    lengths: Tensor
    edges: Tensor
    chord_probabilities: Tensor | None = None
    bass: Tensor | None = None
    confidence: Tensor | None = None
    tuning: Tensor | None = None
    #: Programs that an earlier release exported pass this argument.
    profile: InitVar[Tensor | None] = None
    finite: Tensor | None = None
    fine_edges: Tensor | None = None
    key_scores: Tensor | None = None
    key_path: Tensor | None = None
    key: Tensor | None = None
    beat_scores: Tensor | None = None
    downbeat_scores: Tensor | None = None
    beat_places: Tensor | None = None
    beat_edges: Tensor | None = None
    beat_lengths: Tensor | None = None
    tempo: Tensor | None = None
    features: Frames | None = None
    scored: Frames | None = None
    probabilities: Tensor | None = None


torch.export.register_dataclass(Recognition, serialized_type_name="torchchord.Recognition")


def with_confidence(out: Recognition, probabilities: Tensor) -> Recognition:
    confidence = probabilities.gather(2, out.path.clamp_min(0)[..., None])[..., 0]
    return replace(out, confidence=confidence, probabilities=probabilities)


def finest_edges(out: Recognition) -> Tensor:
    return out.edges if out.fine_edges is None else out.fine_edges


def _as_arrays(out: Recognition, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """The parts that a transcription is made from, on the CPU."""
    names = ["path", "confidence", "bass", "tuning", "finite", "key", "key_path", "beat_places"]
    names += [] if out.confidence is None else ["beat_scores", "beat_lengths"]
    parts = {name: getattr(out, name) for name in names}
    parts |= {"edges": finest_edges(out), "key_edges": None if out.key is None else out.edges}
    parts["beat_times"] = None if out.beat_edges is None else beat_times(out.beat_edges)
    if out.probabilities is not None:
        parts["triad_confidence"] = triad_confidence(out.probabilities, out.path, tuple(labels))
    if out.key_scores is not None and out.key_path is not None:
        parts["key_score"] = out.key_scores.gather(2, out.key_path.clamp_min(0)[..., None])
    given = {name: part.detach() for name, part in parts.items() if part is not None}
    return {n: t.double().numpy() for n, t in zip(given, on_host(*given.values()), strict=True)}


def _transcription(
    own: dict[str, np.ndarray], index: int, labels: Sequence[str], duration: float | None
) -> Transcription:
    real = np.flatnonzero(own["path"] >= 0)
    end = own["edges"][real[-1:] + 1] if duration is None else duration
    confidence, bass = (own[n][real] if n in own else None for n in ("confidence", "bass"))
    edges = np.r_[own["edges"][real], end]
    no_key = 0.0 if "key" in own else None
    if not own.get("finite", True):
        cause = f"song {index} of the batch holds a NaN or an infinity"
        warnings.warn(f"{cause}, so its label is {UNKNOWN}", InputWarning, stacklevel=4)
        sure = None if confidence is None else np.zeros(1)
        return Transcription(edges[None, [0, -1]], [UNKNOWN], sure, key_confidence=no_key)
    path = own["path"][real].astype(int)
    song = to_transcription(path, edges, labels, confidence, bass)
    # A song without chords has no key and no tuning.
    if all(label == NO_CHORD for label in song.labels):
        return replace(song, key_confidence=no_key)

    def over_chords(values: np.ndarray) -> float:
        seconds = np.diff(edges).clip(1e-9) * (path != len(labels) - 1)
        return round(float(np.average(values, weights=seconds)), 4)

    if "triad_confidence" in own:
        song = replace(song, confidence=over_chords(own["triad_confidence"][real]))
    if "key" in own:
        changes = real[run_starts(own["key_path"][real])]
        names = [KEY_NAMES[int(key)] for key in own["key_path"][changes]]
        keys = timed_keys(names, np.r_[own["key_edges"][changes].round(4), end])
        sure_of_key = over_chords(np.exp(own["key_score"][real, 0]))
        song = replace(song, key=KEY_NAMES[int(own["key"])], keys=keys, key_confidence=sure_of_key)
    return replace(song, tuning=round(float(own["tuning"]), 1) if "tuning" in own else None)


def transcriptions(
    out: Recognition,
    labels: Sequence[str],
    durations: Sequence[float] | None = None,
    overrides: Overrides = NO_OVERRIDES,
) -> list[Transcription]:
    """Each song's segments, keys and beats. The chords are not moved onto the beats.

    ``durations`` give the songs' exact ends. Songs past the last duration are left out.
    """
    host, songs = _as_arrays(out, labels), []
    for index, duration in enumerate([None] * len(out.path) if durations is None else durations):
        own = {name: values[index] for name, values in host.items()}
        song = _transcription(own, index, labels, duration)
        if "beat_places" in own:
            pulse = tracked_pulse(own["beat_times"], own["beat_places"], overrides)
            song = replace(song, **pulse._asdict())
        if "beat_scores" in own:
            steps = slice(int(own["beat_lengths"]))
            sure = beat_confidence(own["beat_scores"][steps], own["beat_places"][steps] > 0)
            song = replace(song, beat_confidence=sure)
        songs.append(song)
    return songs
