"""Chords as a tensor per frame: the targets of a model, or the input of another model."""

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
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import nearest, simplify, vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames, is_chroma
from torchchord.core.public import public
from torchchord.core.tensors import describe, moved, take_frames, valid_mask
from torchchord.core.transcription import segment_at
from torchchord.model.recognition import Recognition, finest_edges
from torchchord.temporal.segments import ROOT_PREFERENCE

#: The target of padding and of chords outside the vocabulary; ``cross_entropy`` skips it.
IGNORE = -100
_NO_NOTE = 12
_FULL = vocabulary_labels("full")


def frame_targets(
    frames: Frames | Recognition, songs: Sequence[Transcription], labels: Sequence[str]
) -> Tensor:
    """(batch, time): the index in ``labels`` of the chord at each frame's centre, or ``IGNORE``.

    A richer chord counts as the fullest label within it, so ``C:7`` is ``C:maj`` among triads.
    """
    if isinstance(songs, Transcription) or len(songs) != len(frames.edges):
        raise UsageError(f"expected a list of {len(frames.edges)} transcriptions, one per song")
    edges = frames.edges.detach().cpu().double()
    vocabulary = tuple(map(to_harte, labels))
    rows = []
    for song, centres in zip(songs, (edges[:, 1:] + edges[:, :-1]) / 2, strict=True):
        indices = (simplify(to_harte(label), vocabulary) for label in song.labels)
        found = [IGNORE if index is None else index for index in indices]
        # This is ``segment_at`` in torch, since numpy cannot read the tensors of ``torch.func``.
        starts, ends = torch.from_numpy(np.r_[[[-np.inf, -np.inf]], song.intervals].T.copy())
        index = torch.searchsorted(starts, centres, right=True) - 1
        chords = torch.tensor([IGNORE, *found], device="cpu")
        rows.append(torch.where(centres < ends[index], chords[index], IGNORE))
    targets = torch.stack(rows).to(frames.edges.device)
    return torch.where(valid_mask(frames.lengths, targets.shape[1]), targets, IGNORE)


def transpose(
    frames: Frames, targets: Tensor, semitones: int | Tensor, labels: Sequence[str]
) -> tuple[Frames, Tensor]:
    """Move frames and targets up by ``semitones``: one number, or one per song.

    Chroma turns around its 12 pitch classes. Frames with ``bins_per_octave``, and any notes, move
    along the keyboard. A chord that leaves the vocabulary becomes ``IGNORE``.
    """
    values, device = frames.values, frames.values.device
    if values.ndim != 3 or targets.shape != values.shape[:2]:
        raise UsageError(
            "expected frames of shape (batch, time, values) and targets of shape (batch, time), "
            f"not {describe(values)} and {describe(targets)}"
        )
    steps = torch.as_tensor(semitones, device=device).expand(len(values))[:, None]
    table = torch.tensor(_transposition_table(labels), device=device)
    targets = torch.where(targets < 0, IGNORE, table[targets.clamp_min(0), steps % 12])
    return transposed_frames(frames, steps), targets


def transposed_frames(frames: Frames, steps: Tensor) -> Frames:
    """The frames, moved up by (batch, 1) semitones."""
    values, device = frames.values, frames.values.device
    if is_chroma(frames):
        # Chroma has no octaves, so the notes under it stay within an octave too.
        steps, pitch = steps.fmod(12), torch.arange(values.shape[2], device=device)
        source = pitch // 12 * 12 + (pitch - steps) % 12
        values = values.gather(2, source[:, None].expand_as(values))
    else:
        values = _shifted(values, steps * _bins_per_semitone(frames))
    notes = None if frames.notes is None else _shifted(frames.notes, steps)
    return frames.with_values(values).with_notes(notes)


def _bins_per_semitone(frames: Frames) -> int:
    if frames.bins_per_octave is None:
        raise UsageError(
            f"frames of {frames.values.shape[2]} values are not chroma (12 or 24), and their pitch "
            "axis is not known; if they rise in pitch, give them their bins_per_octave"
        )
    if frames.bins_per_octave % 12:
        raise UsageError(
            f"with {frames.bins_per_octave} bins per octave, a semitone is no whole number of bins"
        )
    return frames.bins_per_octave // 12


def _shifted(values: Tensor, steps: Tensor) -> Tensor:
    """(batch, ..., bins) up by (batch, 1) bins. Zeros come in at the other end."""
    bins = values.shape[-1]
    source = torch.arange(bins, device=values.device) - steps
    source = source.view(-1, *[1] * (values.ndim - 2), bins)
    shifted = values.gather(-1, source.clamp(0, bins - 1).expand_as(values))
    return torch.where((source >= 0) & (source < bins), shifted, 0)


def _transposition_table(labels: Sequence[str]) -> list[list[int]]:
    chords = [parse_chord(to_harte(label), extensions=True) for label in labels]
    index = {chord: position for position, chord in reversed([*enumerate(chords)])}
    table = []
    for position, chord in enumerate(chords):
        moved = [chord and chord._replace(root=(chord.root + up) % 12) for up in range(12)]
        table.append([index.get(other, IGNORE) if other else position for other in moved])
    return table


@public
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
    """A row of ``_code`` for each name, and a last row for an unknown chord."""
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
    best = (torch.where(is_root, ROOT_PREFERENCE * evidence, evidence) * codes[..., 5:]).argmax(2)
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


def _frames_to_cover(seconds: float, frame_rate: float) -> int:
    """A time that only its rounding takes past the end of a frame starts no new frame."""
    # A model's edges are float32, and so are the times in the transcriptions made from them.
    rounding = 2**-23 * seconds if float(np.float32(seconds)) == seconds else 0
    return math.ceil(seconds * frame_rate - max(1e-3, rounding * frame_rate))


def _checked_frames(
    given: Transcription | Sequence[Transcription] | Recognition,
    frame_rate: float,
    length: int | None,
) -> tuple[Sequence[Transcription] | Recognition, np.ndarray]:
    """The songs as a batch, and the time at the centre of each of the user's frames."""
    songs = [given] if isinstance(given, Transcription) else given
    if not 0 < frame_rate < math.inf or (length is not None and length < 0):
        raise UsageError("frame_rate must be a positive number in Hz, and length not negative")
    is_list = isinstance(songs, Sequence) and songs and isinstance(songs[0], Transcription)
    if not (is_list or isinstance(songs, Recognition)):
        raise UsageError(f"expected transcriptions or a model's result, not {describe(given)}")
    if length is None:
        if isinstance(songs, Recognition):
            ends = songs.edges[:, -1].tolist()
        else:
            ends = [song.duration for song in songs]
        length = _frames_to_cover(max(ends), frame_rate)
    return songs, (np.arange(length) + 0.5) / frame_rate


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
        length: the number of frames. Left out, they cover the longest song, which makes the CPU
            wait for a GPU.
        labels: what ``indices`` refer to; ``majmin`` if left out. A result needs its model's.
    """
    songs, centres = _checked_frames(chords, frame_rate, length)
    if isinstance(songs, Recognition) and (
        labels is None or (songs.scores is not None and songs.scores.shape[2] != len(labels))
    ):
        raise UsageError("a model's result needs labels=model.labels")
    names = vocabulary_labels() if labels is None else tuple(map(to_harte, labels))
    if NO_CHORD not in names:
        raise UsageError(f"labels must include {NO_CHORD}")
    if isinstance(songs, Recognition):
        codes = _of_batch(songs, centres, names)
    else:
        codes = _of_songs(songs, centres, names)
    indices, root, quality, bass, mask = codes[..., :5].unbind(2)
    return ChordTensors(indices, codes[..., 5:].float(), root, quality, bass, mask.bool())
