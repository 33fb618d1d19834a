"""Chords as tensors at any frame rate, to condition another model on."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.chords.labels import NO_CHORD, QUALITIES, UNKNOWN, parse_chord
from torchchord.chords.spelling import to_harte
from torchchord.chords.vocabulary import nearest, vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.tensors import describe, moved, take_frames
from torchchord.core.transcription import Transcription, segment_at
from torchchord.model.recognition import Recognition, finest_edges
from torchchord.temporal.segments import ROOT_PREFERENCE

_NO_NOTE = 12
_FULL = vocabulary_labels("full")


class ChordTensors(NamedTuple):
    """The chord at the centre of each frame. Each is (batch, time), and fit for an embedding.

    Attributes:
        indices: into the labels. A chord outside them gets the nearest on its root, or ``N``.
        pitch_classes: (batch, time, 12) floats, 1 for each tone of the chord, from C.
        root: a pitch class, or 12 for no chord.
        quality: the index of the nearest quality of ``full``, or 14 for no chord.
        bass: a pitch class, or 12 for no chord.
        mask: false past a song's end and on ``X``, which elsewhere count as no chord.
    """

    indices: Tensor
    pitch_classes: Tensor
    root: Tensor
    quality: Tensor
    bass: Tensor
    mask: Tensor


@functools.lru_cache(maxsize=8192)
def _code(label: str, labels: tuple[str, ...]) -> list[int]:
    """The index, root, quality, bass and mask, and then the twelve tones."""
    chord, none = parse_chord(label, extensions=True), labels.index(NO_CHORD)
    if chord is None:
        return [none, _NO_NOTE, len(QUALITIES), _NO_NOTE, label != UNKNOWN, *[0] * 12]
    index = [*nearest(label, labels), none][0]
    quality = nearest(label, _FULL)[0] // 12
    tones = [(note - chord.root) % 12 in (*chord.tones, chord.bass) for note in range(12)]
    return [index, chord.root, quality, (chord.root + chord.bass) % 12, True, *tones]


def _table(names: Sequence[str], labels: tuple[str, ...]) -> Tensor:
    """A code for each name, and last one for what is not known."""
    return torch.tensor([_code(to_harte(name), labels) for name in (*names, UNKNOWN)]).long()


def _of_songs(
    songs: Sequence[Transcription], centres: np.ndarray, labels: tuple[str, ...]
) -> Tensor:
    rows = []
    for song in songs:
        found = segment_at(song, centres)
        found = np.where((found < 0) & (centres < song.duration), len(song), found)  # a gap
        rows.append(_table([*song.labels, NO_CHORD], labels)[found])
    return torch.stack(rows)


def _basses(out: Recognition, codes: Tensor) -> Tensor:
    """(batch, time): the chord's tone with the most evidence in the half second around."""
    assert out.bass is not None
    evidence = out.bass.detach().clamp_min(0) * (out.path >= 0)[..., None]
    evidence = torch.nn.functional.avg_pool1d(evidence.mT, 5, 1, 2).mT + 1e-9
    is_root = torch.arange(12, device=codes.device) == codes[..., 1, None]
    best = (evidence * codes[..., 5:] * torch.where(is_root, ROOT_PREFERENCE, 1)).argmax(2)
    return torch.where(codes[..., 1] == _NO_NOTE, _NO_NOTE, best)


def _of_batch(out: Recognition, centres: np.ndarray, labels: tuple[str, ...]) -> Tensor:
    table = moved(_table(labels, labels), out.path.device)
    edges = finest_edges(out).contiguous()
    known = out.path if out.finite is None else torch.where(out.finite[:, None], out.path, -1)
    codes = table[known]
    if out.bass is not None:
        codes[..., 3] = _basses(out, codes)
    times = moved(torch.from_numpy(centres), edges.device, edges.dtype).repeat(len(edges), 1)
    frames = (torch.searchsorted(edges, times, right=True) - 1).clamp_min(0)
    return take_frames(torch.cat([codes, table[-1].expand(len(codes), 1, -1)], 1), frames)


def chord_tensors(
    chords: Transcription | Sequence[Transcription] | Recognition,
    frame_rate: float,
    length: int | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> ChordTensors:
    """Chords at ``frame_rate`` frames a second, on the device of a batch's result.

    Args:
        chords: one transcription, which gives a batch of one; a list of them; or a model's result.
        length: the number of frames. Left out, they cover the longest song, which on a GPU takes a
            wait.
        labels: what ``indices`` refer to; ``majmin`` if left out. A result needs its model's.
    """
    songs = [chords] if isinstance(chords, Transcription) else chords
    if not 0 < frame_rate < math.inf or (length is not None and length < 0):
        raise UsageError("frame_rate must be a positive number in Hz, and length not negative")
    if isinstance(songs, Recognition):
        if labels is None or (songs.scores is not None and songs.scores.shape[2] != len(labels)):
            raise UsageError("a model's result needs labels=model.labels")
    elif not (isinstance(songs, Sequence) and songs and isinstance(songs[0], Transcription)):
        raise UsageError(f"expected transcriptions or a model's result, not {describe(chords)}")
    names = vocabulary_labels() if labels is None else tuple(map(to_harte, labels))
    if NO_CHORD not in names:
        raise UsageError(f"labels must include {NO_CHORD}")
    if length is None:
        if isinstance(songs, Recognition):
            ends = songs.edges[:, -1].tolist()
        else:
            ends = [song.duration for song in songs]
        length = math.ceil(max(ends) * frame_rate - 1e-3)
    centres = (np.arange(length) + 0.5) / frame_rate
    if isinstance(songs, Recognition):
        codes = _of_batch(songs, centres, names)
    else:
        codes = _of_songs(songs, centres, names)
    indices, root, quality, bass, mask = codes[..., :5].unbind(2)
    return ChordTensors(indices, codes[..., 5:].float(), root, quality, bass, mask.bool())
