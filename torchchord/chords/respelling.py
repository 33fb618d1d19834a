"""Spelling a song's chords for the key around them, and transposing them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchchord.chords.keys import Key, local_signature, moved_label, parse_key
from torchchord.chords.transcription import Transcription


def keys_of(song: Transcription) -> list[tuple[float, Key]]:
    """Each of the song's timed keys, with the time at which it starts."""
    return [(start, key) for start, _, name in song.keys if (key := parse_key(name))]


def opening_key(song: Transcription) -> Key | None:
    return parse_key(song.keys[0][2] if song.keys else song.key)


def local_keys(song: Transcription, home: Key) -> list[Key]:
    """The key at the middle of each segment. A song without timed keys is in ``home``."""
    starts, keys = zip(*(keys_of(song) or [(0, home)]), strict=True)
    return [keys[index] for index in np.searchsorted(starts[1:], song.intervals.mean(1))]


def modulations(song: Transcription, home: Key) -> list[int]:
    """For each segment, the semitones from ``home`` up to its key. Relative keys count as one."""
    return [7 * (key.signature - home.signature) % 12 for key in local_keys(song, home)]


def _moved_key(name: str, semitones: int) -> str:
    key = parse_key(name)
    return name if key is None else str(key.moved(semitones))


def respelled(song: Transcription, spelling: str, transpose: int) -> Transcription:
    """Transposes the chords and the keys, and spells them by one of ``options.SPELLINGS``."""
    if spelling == "fixed" and not transpose % 12:
        return song
    signatures: list[int | None] = [None] * len(song)
    if spelling == "key" and (home := opening_key(song)):
        moved = home.moved(transpose)
        signatures = [local_signature(moved, away) for away in modulations(song, home)]
    labels = [moved_label(a, transpose, b) for a, b in zip(song.labels, signatures, strict=True)]
    keys = tuple((start, end, _moved_key(name, transpose)) for start, end, name in song.keys)
    return replace(song, labels=labels, key=song.key and _moved_key(song.key, transpose), keys=keys)
