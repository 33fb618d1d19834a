"""Finds a song's key from its chords and chroma, by a linear model that treats all tonics alike."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchchord.chords.keys import Key, root_family
from torchchord.chords.labels import parse_chord
from torchchord.core.frames import Frames, is_chroma
from torchchord.core.tensors import TINY, full_precision, moved, unit_length, widen, zero_padding
from torchchord.core.transcription import Transcription, edges_of
from torchchord.music.key_weights import WEIGHTS

#: The first and last chords count extra. These are the weights' decay times in seconds.
_OPENING, _ENDING = 3.0, 4.0


@functools.lru_cache(maxsize=16)
def _triad_rows(labels: tuple[str, ...]) -> list[int]:
    chords = [(parse_chord(label), root_family(label) != "major") for label in labels]
    return [chord.root + 12 * minor if chord else 24 for chord, minor in chords]


def chroma_profile(frames: Frames) -> Tensor:
    """(batch, 12): each song's summed treble chroma, or zeros if the features are no chroma."""
    values = frames.values.detach()
    if not is_chroma(frames):
        return values.new_zeros(values.shape[0], 12)
    return zero_padding(widen(values[..., :12]), moved(frames.lengths, values.device)).sum(1)


def key_features(path: Tensor, edges: Tensor, labels: Sequence[str], profile: Tensor) -> Tensor:
    """(batch, 9, 12): the evidence for a key, by pitch class.

    There are two rows, major and minor, for the chords' shares of the song, the square roots of the
    shares, the shares of the opening, and of the ending. The last row is the chroma, ``profile``.
    ``path`` (batch, time) is -1 on padding, and ``edges`` (batch, time + 1) are in seconds.
    """
    rows = moved(torch.tensor([24, *_triad_rows(tuple(labels))]), path.device)[path + 1]
    triads = (rows[..., None] == torch.arange(24, device=path.device)).to(edges.dtype)
    seconds = torch.where(rows < 24, edges.diff(dim=1), 0)
    clock = torch.nn.functional.pad(seconds.cumsum(1), (1, 0))
    opening = -(-clock / _OPENING).clamp_min(-30).exp().diff(dim=1)
    ending = ((clock - clock[:, -1:]) / _ENDING).clamp_min(-30).exp().diff(dim=1)
    weights = torch.stack([seconds / (clock[:, -1:] + TINY), opening, ending], 1)
    shares, first, last = (weights @ triads).unbind(1)
    chroma = unit_length(profile - profile.mean(1, keepdim=True)).to(edges.dtype)
    return torch.cat([3 * shares, 2 * shares.sqrt(), first, last, chroma], 1).unflatten(1, (9, 12))


def key_scores(features: Tensor, weights: Tensor) -> Tensor:
    """(batch, 24): major, then minor keys. The (2, 9, 12) weights go by interval over the tonic."""
    steps = torch.arange(12, device=features.device)
    above_tonic = features[:, :, (steps[:, None] + steps) % 12]
    return torch.einsum("bfti,mfi->bmt", above_tonic, weights).flatten(1)


@full_precision
@torch.no_grad()
def find_keys(path: Tensor, edges: Tensor, labels: Sequence[str], profile: Tensor) -> Tensor:
    """(batch,) indices as in ``key_scores``. The arguments are those of ``key_features``."""
    weights = moved(torch.tensor(WEIGHTS, dtype=edges.dtype), edges.device)
    return key_scores(key_features(path, edges, labels, profile), weights).argmax(1)


def key_name(index: int) -> str:
    return str(Key(index % 12, index >= 12))


def as_path(song: Transcription) -> tuple[Tensor, Tensor, Sequence[str]]:
    """A song without gaps as a batch of one, with a frame for each segment."""
    edges = torch.tensor(edges_of(song)[None], dtype=torch.float32)
    return torch.arange(len(song))[None], edges, song.labels


def key_of_chords(song: Transcription) -> str | None:
    """Finds the key from the labels alone, without chroma."""
    if not any(map(parse_chord, song.labels)):
        return None
    return key_name(int(find_keys(*as_path(song), torch.zeros(1, 12, dtype=torch.float32))))
