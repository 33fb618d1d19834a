"""The performances that come as MIDI files: POP909's pianists and Groove's drummers."""

from __future__ import annotations

import csv
import functools
from pathlib import Path
from typing import NamedTuple

import mido
import numpy as np

from scripts.common.datasets import is_left_out_of_pop909
from scripts.training.audio.score import Note
from torchchord import Transcription
from torchchord.io import read_labels


class Arrangement(NamedTuple):
    notes: list[Note]
    chords: Transcription
    beats: np.ndarray
    #: What the times must be multiplied by for the song's real tempo.
    stretch: float


@functools.cache
def read_notes(path: Path, in_beats: bool = False) -> list[Note]:
    file, notes, down, now = mido.MidiFile(path), [], {}, 0.0
    for message in mido.merge_tracks(file.tracks) if in_beats else file:
        now += message.time / file.ticks_per_beat if in_beats else message.time
        if message.type in ("note_on", "note_off"):
            if started := down.pop(message.note, None):
                notes.append(started._replace(seconds=now - started.start))
            if message.type == "note_on" and message.velocity:
                down[message.note] = Note(now, 0, message.note, (message.velocity / 100) ** 1.5)
    return sorted(notes)


def pop909_songs(folder: Path) -> list[dict[str, str]]:
    """The rows of ``songs.tsv`` that may be trained on."""
    with open(folder / "songs.tsv") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    rows = [row for row in rows if (folder / f"{row['song']}.mid").exists()]
    return [row for row in rows if not is_left_out_of_pop909(row["song"])]


def arrangement(folder: Path, row: dict[str, str]) -> Arrangement:
    path = folder / f"{row['song']}.mid"
    stretch = float(row["midi_bpm"]) / float(row["original_bpm"] or row["midi_bpm"])
    beats = np.loadtxt(path.with_suffix(".beats"), usecols=0)
    chords = read_labels(path.with_suffix(".lab"))
    return Arrangement(read_notes(path), chords, beats, np.clip(stretch, 0.7, 1.7))
