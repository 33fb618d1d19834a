"""The key, the beats and the downbeats as a tensor per frame, to condition another model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchchord.chords.keys import KEY_NAMES
from torchchord.chords.respelling import keys_of
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import UsageError
from torchchord.core.public import public
from torchchord.core.tensors import moved
from torchchord.model.keys import with_keys
from torchchord.model.recognition import Recognition
from torchchord.music.beats.bars import beat_times
from torchchord.training.targets import _checked_frames

_NO_KEY = len(KEY_NAMES)


@public
class KeyAndBeatTensors(NamedTuple):
    """Each is (batch, time).

    Attributes:
        key: at the frame's centre. The major keys from C are 0 to 11, and the minor keys 12 to 23.
            24 is for a song without chords, and for frames past a song's end.
        beats, downbeats: floats, 1 in a frame that holds a beat, or the start of a bar. They are
            None if any song's beats were not tracked or given.
        mask: false past a song's end.
    """

    key: Tensor
    beats: Tensor | None
    downbeats: Tensor | None
    mask: Tensor


def _of_batch(out: Recognition, centres: np.ndarray, edges: np.ndarray) -> KeyAndBeatTensors:
    if out.key_path is None:
        raise UsageError("a result that was made with scores=False has no key")

    def for_each_song(times: np.ndarray) -> Tensor:
        on_device = moved(torch.from_numpy(times), out.edges.device, out.edges.dtype)
        return on_device.repeat(len(out.edges), 1)

    times = for_each_song(centres)
    frames = (torch.searchsorted(out.edges.contiguous(), times, right=True) - 1).clamp_min(0)
    key = pad(out.key_path, (0, 1), value=-1).gather(1, frames)
    tensors = KeyAndBeatTensors(key.where(key >= 0, _NO_KEY), None, None, times < out.edges[:, -1:])
    if out.beat_places is None or out.beat_edges is None:
        return tensors
    steps = torch.searchsorted(beat_times(out.beat_edges), for_each_song(edges))
    counts = (pad(marks.cumsum(1), (1, 0)) for marks in (out.beat_places > 0, out.beat_places == 1))
    beats, downbeats = ((count.gather(1, steps).diff(dim=1) > 0).float() for count in counts)
    return tensors._replace(beats=beats, downbeats=downbeats)


def _keys_at(song: Transcription, times: np.ndarray) -> np.ndarray:
    keys = keys_of(with_keys(song))
    indices = np.array([key.tonic + 12 * key.minor for _, key in keys] or [_NO_KEY])
    return indices[np.searchsorted([start for start, _ in keys[1:]], times, side="right")]


def _marks(songs: Sequence[np.ndarray | None], edges: np.ndarray) -> Tensor | None:
    """(batch, time): 1 in each frame that holds one of its song's times."""
    counts = [np.diff(np.searchsorted(times, edges)) for times in songs if times is not None]
    return torch.from_numpy(np.stack(counts) > 0).float() if len(counts) == len(songs) else None


def key_and_beat_tensors(
    songs: Transcription | Sequence[Transcription] | Recognition,
    frame_rate: float,
    length: int | None = None,
) -> KeyAndBeatTensors:
    """The key, beats and downbeats at ``frame_rate`` frames a second.

    The arguments are those of :func:`chord_tensors`. A transcription without timed keys gets them
    from its chords.
    """
    batch, centres = _checked_frames(songs, frame_rate, length)
    edges = np.arange(len(centres) + 1) / frame_rate
    if isinstance(batch, Recognition):
        return _of_batch(batch, centres, edges)
    mask = torch.from_numpy(np.stack([centres < song.duration for song in batch]))
    key = torch.from_numpy(np.stack([_keys_at(song, centres) for song in batch])).long()
    beats, downbeats = (
        _marks([s.beats for s in batch], edges),
        _marks([s.bars for s in batch], edges),
    )
    return KeyAndBeatTensors(key.where(mask, _NO_KEY), beats, downbeats, mask)
