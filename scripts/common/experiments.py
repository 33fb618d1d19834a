"""What the accuracy scripts share: cached features, running a model over songs, Markdown tables."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch

from scripts.common.datasets import Song
from torchchord import Frames, Recognizer, Transcription, recognizer
from torchchord.evaluation.metrics import SongScore, score_song
from torchchord.io import read_audio, read_labels
from torchchord.io.labelled import find_labelled


@functools.cache
@torch.no_grad()
def recordings(folder: Path, method: str) -> list[Song]:
    """A folder of audio with labels beside it, through a method's front end."""
    songs, build = [], functools.cache(lambda rate: recognizer(method, sample_rate=rate).features)
    for item, labels in find_labelled(folder, None, "audio")[0]:
        samples, rate = read_audio(item.path)
        songs.append(Song(item.path, build(rate)(samples[None]), read_labels(labels[0])))
    return songs


def batches(songs: Sequence[Song], size: int = 16) -> Iterator[tuple[list[int], Frames]]:
    order = sorted(range(len(songs)), key=lambda index: int(songs[index].frames.lengths))
    for first in range(0, len(order), size):
        chosen = order[first : first + size]
        yield chosen, Frames.batch([songs[index].frames for index in chosen])


@torch.no_grad()
def transcribe(
    model: Recognizer, songs: Sequence[Song], scores: bool = False
) -> list[Transcription]:
    found = {}
    for chosen, frames in batches(songs):
        results = model.transcriptions(model.decode(frames, scores=scores))
        found.update(zip(chosen, results, strict=True))
    return [found[index] for index in range(len(songs))]


def scored(
    songs: Sequence[Song], found: Sequence[Transcription], mapping: str = "oudre"
) -> list[SongScore]:
    return [score_song(s.truth, f, mapping=mapping) for s, f in zip(songs, found, strict=True)]


def percent(value: float | None) -> str:
    return "-" if value is None else f"{100 * value:.1f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
