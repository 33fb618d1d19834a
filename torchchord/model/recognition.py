"""A recogniser's output for a batch, and its conversion to a transcription for each song."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.core.errors import InputWarning
from torchchord.core.public import public
from torchchord.core.transcription import Transcription
from torchchord.music.key import find_keys, key_name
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
        profile: (batch, 12), each song's summed chroma, which helps to find its key; zeros if the
            features are not chroma, and None without ``scores``.
        finite: (batch,), false for a song with a NaN or an infinity in its samples or features.
            Its ``scores`` mean nothing, and its ``path`` is ``N``.
        fine_edges: (batch, time + 1), the ``edges`` with each change of chord moved to where it is
            heard, as in the transcriptions; None if the recogniser does not move changes.
    """

    scores: Tensor | None
    path: Tensor
    lengths: Tensor
    edges: Tensor
    chord_probabilities: Tensor | None = None
    bass: Tensor | None = None
    confidence: Tensor | None = None
    tuning: Tensor | None = None
    profile: Tensor | None = None
    finite: Tensor | None = None
    fine_edges: Tensor | None = None


torch.export.register_dataclass(Recognition, serialized_type_name="torchchord.Recognition")


def finest_edges(out: Recognition) -> Tensor:
    return out.edges if out.fine_edges is None else out.fine_edges


def _on_host(parts: dict[str, Tensor | None], dtype: torch.dtype) -> dict[str, np.ndarray]:
    """Copy the parts that are not None to the CPU together, to wait for the device only once."""
    given = {name: part.detach().to(dtype) for name, part in parts.items() if part is not None}
    joined = torch.cat([part.flatten() for part in given.values()]).cpu().double()
    pieces = joined.split([part.numel() for part in given.values()])
    return {n: piece.view(given[n].shape).numpy() for n, piece in zip(given, pieces, strict=True)}


def transcriptions(
    out: Recognition, labels: Sequence[str], durations: Sequence[float] | None = None
) -> list[Transcription]:
    """Each song's segments. ``durations`` limit the number of songs, and give their exact ends."""
    keys = None if out.profile is None else find_keys(out.path, out.edges, labels, out.profile)
    names = ("path", "confidence", "bass", "tuning", "finite")
    parts = {name: getattr(out, name) for name in names} | {"edges": finest_edges(out), "key": keys}
    host = _on_host(parts, out.edges.dtype)
    songs = []
    for index in range(len(out.path) if durations is None else len(durations)):
        own = {name: values[index] for name, values in host.items()}
        real = np.flatnonzero(own["path"] >= 0)
        end = own["edges"][real[-1:] + 1] if durations is None else durations[index]
        confidence, bass = (own[n][real] if n in own else None for n in ("confidence", "bass"))
        edges = np.r_[own["edges"][real], end]
        if not own.get("finite", True):
            cause = f"song {index} of the batch holds a NaN or an infinity"
            warnings.warn(f"{cause}, so its label is {UNKNOWN}", InputWarning, stacklevel=3)
            sure = None if confidence is None else np.zeros(1)
            songs.append(Transcription(edges[None, [0, -1]], [UNKNOWN], sure))
            continue
        song = to_transcription(own["path"][real].astype(int), edges, labels, confidence, bass)
        # Without a chord there is no key, and nothing to be in tune.
        if any(label != NO_CHORD for label in song.labels):
            tuning = round(float(own["tuning"]), 1) if "tuning" in own else None
            key = None if keys is None else key_name(int(own["key"]))
            song = replace(song, tuning=tuning, key=key)
        songs.append(song)
    return songs
