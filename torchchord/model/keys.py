"""The timed keys of a finished song: from its chords alone, or with the key that the user gives."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np
import torch

from torchchord.chords.keys import KEY_NAMES
from torchchord.chords.labels import parse_chord
from torchchord.chords.transcription import Transcription, longest_key, timed_keys
from torchchord.core.constants import real_tensors
from torchchord.model.shipped import key_finder
from torchchord.music.key import KeyFinder
from torchchord.music.triads import labelled_triads


@functools.cache
def _finder() -> KeyFinder:
    with torch.inference_mode(False), real_tensors():
        return key_finder()


def _from_chords(song: Transcription) -> Transcription:
    with real_tensors():
        triads = labelled_triads(song)
        path = _finder()([triads], None, triads.edges).path[0].tolist()
    edges = np.r_[triads.hop * np.arange(len(path)), song.duration]
    return replace(song, keys=timed_keys([KEY_NAMES[index] for index in path], edges))


def with_keys(song: Transcription, given: str | None = None) -> Transcription:
    """The song with timed keys, which are found from its labels if it has none.

    The ``given`` key replaces all keys before the first passage that was found to be in that key.
    If there is no such passage, it replaces the key that lasts longest, and all keys before that
    one first occurs. If ``song.key`` is not among the timed keys, it counts as given.
    """
    if not song.keys and song.duration > 0 and any(map(parse_chord, song.labels)):
        song = _from_chords(song)
    names = [name for *_, name in song.keys]
    key = given or song.key
    if key is None or not names or (given is None and key in names):
        return replace(song, key=key or longest_key(song.keys))
    replaced = key if key in names else str(longest_key(song.keys))
    first = names.index(replaced)
    names = [key if at <= first or name == replaced else name for at, name in enumerate(names)]
    edges = np.array([*(start for start, *_ in song.keys), song.keys[-1][1]])
    return replace(song, key=key, keys=timed_keys(names, edges), key_confidence=None)
