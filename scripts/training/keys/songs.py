"""Songs as the key finder hears them, with the keys that count as right at each step."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scripts.common import datasets
from scripts.training.audio import loops
from scripts.training.audio.midi import pop909_songs
from scripts.training.audio.score import Random, pick
from torchchord import Frames, Recognizer, Transcription, Wanted
from torchchord.chords.keys import place_of
from torchchord.chords.labels import parse_chord
from torchchord.core.transcription import excerpt, run_starts
from torchchord.io import read_labels
from torchchord.model.recognizer import heard_triads, score, scorer_input
from torchchord.music.key import STEP, key_inputs
from torchchord.music.triads import labelled_triads

#: A mode is clear if its third sounds this many times as long as the other third.
_CLEAR = 3
#: The share of the chord loops that are rotated to start on their tonic.
_FROM_HOME = 0.85
#: Few of the real songs are Dorian or Mixolydian, so many of the generated songs are.
_MODES = {"major": 3, "minor": 3.5, "dorian": 1, "mixolydian": 2}


class KeyedSong(NamedTuple):
    #: (versions, steps, 48): ``key_inputs``, from each way of finding the song's triads.
    inputs: Tensor
    #: (steps, 24), true for each key that is right.
    right: Tensor
    #: The steps at which an excerpt may start.
    starts: np.ndarray


def _steps(triads: list[Frames], chroma: Frames | None = None) -> Tensor:
    steps = key_inputs(triads, chroma)
    return steps.values[0, : int(steps.lengths)]


def _right(count: int, step: float, changes: list[tuple[float, list[int]]]) -> Tensor:
    right = torch.zeros(count, 24, dtype=torch.bool)
    for index, (time, keys) in enumerate(changes):
        first = round(time / step) if index else 0
        right[first:] = torch.isin(torch.arange(24), torch.tensor(keys))
    return right


def read_chart(path: Path) -> tuple[list[float], list[tuple[float, int]]]:
    """From a ``salami_chords.txt``: each phrase's start, and each tonic with its start."""
    phrases, tonics, tonic = list[float](), list[tuple[float, int]](), None
    for line in path.read_text().splitlines():
        if named := re.match(r"# tonic: *([A-G][#b]?)", line):
            tonic = 7 * place_of(named[1]) % 12
        elif "|" in line and not line.startswith("#"):
            phrases.append(float(line.split()[0]))
            if tonic is not None and not (tonics and tonics[-1][1] == tonic):
                tonics.append((phrases[-1], tonic))
    return phrases, tonics


def keys_on(tonic: int, song: Transcription) -> list[int]:
    """The keys on ``tonic`` that count as right: major, minor, or both if the mode is unclear.

    The charts name no mode, so it is found from the third above the tonic. That third counts most
    in the tonic's own chord.
    """
    major = minor = 0.0
    for start, end, label in song:
        if chord := parse_chord(label):
            notes = {(chord.root + tone - tonic) % 12 for tone in chord.tones}
            seconds = (end - start) * (1 if chord.root == tonic else 0.1)
            major += seconds * (4 in notes)
            minor += seconds * (3 in notes and 4 not in notes)
    return [tonic] * (_CLEAR * major >= minor) + [tonic + 12] * (_CLEAR * minor >= major)


def billboard_song(song: datasets.Song, chart: Path, model: Recognizer) -> KeyedSong:
    """A song with its triads from the ``model``, from templates, and from its labels alone."""
    phrases, tonics = read_chart(chart)
    chroma = scorer_input(model, song.frames)
    triads = heard_triads(model, chroma, score(model, chroma, None, Wanted())[0])
    heard = _steps(triads, chroma)
    step, count = key_inputs(triads).hop, len(heard)
    labelled = _steps([labelled_triads(song.truth, chroma.hop)])[:count]
    labelled = torch.nn.functional.pad(labelled, (0, 0, 0, count - len(labelled)))
    versions = [heard, heard, _steps(triads[1:], chroma), labelled]
    ends = [time for time, _ in tonics[1:]] + [song.truth.duration]
    changes = [
        (start, keys_on(tonic, excerpt(song.truth, start, end)))
        for (start, tonic), end in zip(tonics, ends, strict=True)
    ]
    starts = np.round(np.array(phrases) / step).astype(int).clip(0, count - 1)
    return KeyedSong(torch.stack(versions), _right(count, step, changes), starts)


def _from_labels(song: Transcription, changes: list[tuple[float, list[int]]]) -> KeyedSong:
    inputs = _steps([labelled_triads(song)])
    starts = run_starts(inputs.argmax(1).numpy())
    return KeyedSong(inputs[None], _right(len(inputs), STEP, changes), starts)


def pop909(folder: Path) -> Iterator[KeyedSong]:
    """The labels of the songs that may be trained on, at their real tempo."""
    changes = datasets.pop909_key_changes(folder)
    for row in pop909_songs(folder):
        if own := changes.get(row["song"]):
            song = read_labels(folder / f"{row['song']}.lab")
            speed = float(row["original_bpm"] or row["midi_bpm"]) / float(row["midi_bpm"])
            keys = [(time / speed, [key.tonic + 12 * key.minor]) for time, key in own]
            yield _from_labels(Transcription(song.intervals / speed, song.labels), keys)


def synthetic(rng: Random) -> KeyedSong:
    """A short loop of chords that repeats, in a major or minor key or in a mode."""
    mode, count = pick(_MODES, rng), pick({2: 1, 3: 2, 4: 5, 8: 1}, rng)
    labels, bar = loops.loop(0, mode, count, rng), rng.uniform(1.3, 3.5)
    bars = [pick({1: 6, 0.5: 1, 2: 0.5}, rng) for _ in labels]
    at_home = [index for index, label in enumerate(labels) if label.startswith("C:")]
    if at_home and rng.random() < _FROM_HOME:
        labels = labels[at_home[0] :] + labels[: at_home[0]]
        if count == 3:  # The tonic fills up the four bars, at the start or at the end.
            labels.insert(pick({0: 1, 3: 1}, rng), labels[0])
            bars.append(1)
    rounds = int(90 / (bar * sum(bars))) + 1
    edges = np.cumsum([0, *bars * rounds]) * bar
    song = Transcription(np.c_[edges[:-1], edges[1:]], labels * rounds)
    keyed = _from_labels(song, [(0, [12 * (mode in ("minor", "dorian"))])])
    return keyed._replace(starts=np.zeros(1, int))
