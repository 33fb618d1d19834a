"""Spelling a song's chords for the key around them, and transposing them."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np
import torch

from torchchord.chords.keys import Key, local_signature, moved_label, parse_key
from torchchord.chords.labels import parse_chord
from torchchord.core.transcription import Transcription, edges_of, run_starts
from torchchord.music.key import key_of_chords
from torchchord.temporal.hmm.inference import viterbi

#: The cost per second in another key, and per key change. A note off the scale costs 1 per second.
_AWAY, _MOVE = 0.3, 4.0
#: In seconds: a shorter stay in another key affects the spelling, but is no change of key.
_LASTING = 14.0
_MAJOR_SCALE = {0, 2, 4, 5, 7, 9, 11}


@functools.lru_cache(maxsize=1024)
def _foreign_notes(label: str) -> list[int]:
    """How many of a chord's notes lie outside each of the twelve major scales."""
    chord = parse_chord(label)
    notes = [chord.root + tone for tone in chord.tones] if chord else []
    return [sum((note - tonic) % 12 not in _MAJOR_SCALE for note in notes) for tonic in range(12)]


def key_of(song: Transcription) -> Key | None:
    """The key that the song states, or else the key found from its chords."""
    return parse_key(song.key or key_of_chords(song))


def modulations(song: Transcription, key: Key) -> list[int]:
    """For each segment, how many semitones the local scale lies above the scale of ``key``."""
    foreign = np.array([*map(_foreign_notes, song.labels)], float).reshape(-1, 12)
    costs = np.roll(foreign, -7 * key.signature, 1) + _AWAY * (np.arange(12) > 0)
    scores = torch.from_numpy(-costs * np.diff(song.intervals))
    moves = _MOVE * (torch.eye(12, dtype=scores.dtype) - 1)
    return viterbi(scores[None], moves, initial=moves[0] / 2)[0].tolist()


def key_changes(song: Transcription) -> list[tuple[float, Key]]:
    """Each lasting change of key with its time, which is 0 if the song opens in another key."""
    key, changes, current = key_of(song), list[tuple[float, Key]](), 0
    if key is None:
        return changes
    away, edges = np.array(modulations(song, key)), edges_of(song)
    for first, stop in itertools.pairwise([*run_starts(away), len(away)]):
        if away[first] != current and edges[stop] - edges[first] >= _LASTING:
            changes.append((float(edges[first]), key.moved(current := int(away[first]))))
    return changes


def respelled(song: Transcription, spelling: str, transpose: int) -> Transcription:
    """Transposes the chords and the key, and spells them by one of ``options.SPELLINGS``."""
    if spelling == "fixed" and not transpose % 12:
        return song
    key = key_of(song) if spelling == "key" else parse_key(song.key)
    moved = None if key is None else key.moved(transpose)
    signatures: list[int | None] = [None] * len(song)
    if spelling == "key" and key is not None and moved is not None:
        signatures = [local_signature(moved, away) for away in modulations(song, key)]
    labels = [moved_label(a, transpose, b) for a, b in zip(song.labels, signatures, strict=True)]
    return replace(song, labels=labels, key=None if moved is None else str(moved))
