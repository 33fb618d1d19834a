"""What a model should say on each frame, and transposing that together with its input."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import parse_chord
from torchchord.chords.spelling import to_harte
from torchchord.chords.vocabulary import simplify
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames
from torchchord.core.tensors import describe, valid_mask
from torchchord.core.transcription import Transcription, segment_at
from torchchord.model.recognition import Recognition

#: The target of padding and of chords outside the vocabulary; ``cross_entropy`` skips it.
IGNORE = -100


def frame_targets(
    frames: Frames | Recognition, songs: Sequence[Transcription], labels: Sequence[str]
) -> Tensor:
    """(batch, time): the index in ``labels`` of the chord at each frame's centre, or ``IGNORE``.

    A richer chord counts as the fullest label within it, so ``C:7`` is ``C:maj`` among triads.
    """
    if isinstance(songs, Transcription) or len(songs) != len(frames.edges):
        raise UsageError(f"expected a list of {len(frames.edges)} transcriptions, one per song")
    edges = frames.edges.detach().cpu().double().numpy()
    vocabulary = tuple(map(to_harte, labels))
    rows = []
    for song, centres in zip(songs, (edges[:, 1:] + edges[:, :-1]) / 2, strict=True):
        indices = (simplify(to_harte(label), vocabulary) for label in song.labels)
        found = [IGNORE if index is None else index for index in indices]
        rows.append(np.array([*found, IGNORE])[segment_at(song, centres)])
    targets = torch.from_numpy(np.stack(rows)).to(frames.edges.device)
    return torch.where(valid_mask(frames.lengths, targets.shape[1]), targets, IGNORE)


def transpose(
    frames: Frames, targets: Tensor, semitones: int | Tensor, labels: Sequence[str]
) -> tuple[Frames, Tensor]:
    """Move chroma (12 or 24 values) and targets up by ``semitones``: one number, or one per song.

    Any notes move along the keyboard. A chord that leaves the vocabulary becomes ``IGNORE``.
    """
    values, device = frames.values, frames.values.device
    if values.shape[2] % 12 or targets.shape != values.shape[:2]:
        raise UsageError(
            "expected chroma of shape (batch, time, 12 or 24) and targets of shape (batch, time), "
            f"not {describe(values)} and {describe(targets)}"
        )
    steps = torch.as_tensor(semitones, device=device).expand(len(values))[:, None].fmod(12)
    shift = steps % 12
    pitch = torch.arange(values.shape[2], device=device)
    source = pitch // 12 * 12 + (pitch - shift) % 12
    table = torch.tensor(_transposition_table(labels), device=device)
    moved = torch.where(targets < 0, IGNORE, table[targets.clamp_min(0), shift])
    chroma = frames.with_values(values.gather(2, source[:, None].expand_as(values)))
    return chroma.with_notes(None if frames.notes is None else _moved(frames.notes, steps)), moved


def _moved(notes: Tensor, steps: Tensor) -> Tensor:
    """(batch, time, 2, notes) up by (batch, 1) semitones. Silence comes in at the other end."""
    source = torch.arange(notes.shape[3], device=notes.device) - steps + 12
    padded = torch.nn.functional.pad(notes, (12, 12))
    return padded.gather(3, source[:, None, None].expand_as(notes))


def _transposition_table(labels: Sequence[str]) -> list[list[int]]:
    chords = [parse_chord(to_harte(label), extensions=True) for label in labels]
    index = {chord: position for position, chord in reversed([*enumerate(chords)])}
    table = []
    for position, chord in enumerate(chords):
        moved = [chord and chord._replace(root=(chord.root + up) % 12) for up in range(12)]
        table.append([index.get(other, IGNORE) if other else position for other in moved])
    return table
