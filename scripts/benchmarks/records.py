"""Chords, key, beats and bars on the clips of real records, as in docs/accuracy.md.

usage: python -m scripts.benchmarks.records DATA_DIR

DATA_DIR holds records/hooktheory and records/gtzan. Every figure is mir_eval's.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path

import mir_eval
import numpy as np
import torch

import torchchord
from scripts.common.datasets import read_frames
from scripts.common.experiments import percent, table
from torchchord import Recognizer, Transcription
from torchchord.core.transcription import excerpt
from torchchord.io import write_labels

#: Each set, with the seconds at its start in which beats are not scored.
SETS = {"hooktheory": 0.0, "gtzan": 5.0}
_OF_CHORDS = ("majmin", "sevenths", "seg")
#: The metric that each confidence predicts.
_PREDICTED = {"confidence": "majmin", "key_confidence": "key", "beat_confidence": "beats"}


@torch.no_grad()
def transcribed(model: Recognizer, folder: Path) -> dict[str, Transcription]:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise SystemExit(f"{folder} holds no clips")
    return {path.stem: model.transcriptions(model.decode(read_frames(path)))[0] for path in paths}


#: Each clip's score, and its weight in the mean.
Scores = dict[str, tuple[float, float]]


def chords(folder: Path, songs: dict[str, Transcription]) -> dict[str, Scores]:
    """Each of ``_OF_CHORDS``, weighted by the clips' lengths."""
    scores: dict[str, Scores] = {name: {} for name in _OF_CHORDS}
    for path in sorted(folder.glob("*.lab")):
        intervals, labels = mir_eval.io.load_labeled_intervals(str(path))
        song = excerpt(songs[path.stem], 0, intervals[-1, 1])
        found = mir_eval.chord.evaluate(intervals, labels, song.intervals, song.labels)
        for name in _OF_CHORDS:
            scores[name][path.stem] = found[name], intervals[-1, 1]
    return scores


def key(folder: Path, songs: dict[str, Transcription]) -> Scores:
    """Whether each clip has both the right tonic and the right mode."""
    path = folder / "keys.tsv"
    rows = [line.split("\t") for line in path.read_text().splitlines()] if path.exists() else []
    return {
        name: (mir_eval.key.weighted_score(truth, songs[name].key or "X") == 1, 1)
        for name, truth in rows
    }


def beats_and_bars(
    folder: Path, songs: dict[str, Transcription], start: float
) -> dict[str, Scores]:
    """The F-measures. Bars are scored only where the reference gives each beat's place."""

    def f_measure(truth: np.ndarray, found: np.ndarray) -> tuple[float, float]:
        return mir_eval.beat.f_measure(truth[truth >= start], found[found >= start]), 1

    beats, bars = {}, {}
    for path in sorted(folder.glob("*.beats")):
        (times, *places), song = np.loadtxt(path, ndmin=2).T, songs[path.stem]
        beats[path.stem] = f_measure(times, song.beats)
        if places:
            bars[path.stem] = f_measure(times[places[0] == 1], song.bars)
    return {"beats": beats, "bars": bars}


def mean(scores: Iterable[tuple[float, float]]) -> str:
    values = np.array([*scores], float).reshape(-1, 2)
    return percent(np.average(values[:, 0], weights=values[:, 1]) if len(values) else None)


def calibration(scores: Scores, confidences: dict[str, float]) -> list[str]:
    """The mean score of all clips and of the more confident half, and the mean confidence."""
    surer = sorted(scores, key=confidences.__getitem__, reverse=True)[: (len(scores) + 1) // 2]
    expected = ((confidences[clip], weight) for clip, (_, weight) in scores.items())
    return [mean(scores.values()), mean(scores[clip] for clip in surer), mean(expected)]


def chords_without_beats(folder: Path) -> None:
    rows = []
    for vocabulary in ("majmin", "sevenths"):
        scores = chords(folder, transcribed(torchchord.recognizer(vocabulary=vocabulary), folder))
        rows.append([vocabulary, *(mean(own.values()) for own in scores.values())])
    table("Chords on real records", ["vocabulary", *_OF_CHORDS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--vocabulary", default="majmin")
    parser.add_argument("--json", type=Path, metavar="DIR", help="also write each result here")
    arguments, rows, calibrations = parser.parse_args(), [], []
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="mir_eval")
    chords_without_beats(arguments.data / "records" / "hooktheory")
    model = torchchord.recognizer(vocabulary=arguments.vocabulary, beats="auto")
    for name, start in SETS.items():
        songs = transcribed(model, folder := arguments.data / "records" / name)
        scores = chords(folder, songs) | {"key": key(folder, songs)}
        scores |= beats_and_bars(folder, songs, start)
        rows.append([name, len(songs), *(mean(own.values()) for own in scores.values())])
        for figure, metric in _PREDICTED.items():
            sure = {clip: getattr(song, figure) for clip, song in songs.items()}
            if scores[metric]:
                calibrations.append([name, figure, metric, *calibration(scores[metric], sure)])
        for clip, song in songs.items() if arguments.json else ():
            write_labels(song, arguments.json / f"{clip}.json")
    table(
        "--beats auto on real records", ["set", "clips", *_OF_CHORDS, "key", "beats", "bars"], rows
    )
    header = ["set", "figure", "metric", "all clips", "surer half", "mean figure"]
    table("How well the confidences predict the scores", header, calibrations)


if __name__ == "__main__":
    main()
