"""Chords, key, beats and bars on the clips of real records, as in docs/accuracy.md.

usage: python -m scripts.benchmarks.records DATA_DIR

DATA_DIR holds records/hooktheory and records/gtzan. Every figure is mir_eval's.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import mir_eval
import numpy as np
import torch

import torchchord
from scripts.common.experiments import percent, table
from torchchord import Frames, Recognizer, Transcription
from torchchord.core.transcription import excerpt
from torchchord.io import write_labels

#: Each set, with the seconds at its start in which beats are not scored.
SETS = {"hooktheory": 0.0, "gtzan": 5.0}
_OF_CHORDS = ("majmin", "sevenths", "seg")


def read_clip(path: Path) -> Frames:
    """The default front end's arrays for one clip, stored without the batch axis."""
    with np.load(path) as arrays:
        names = ("values", "notes", "onsets", "edges", "tuning")
        fields = {name: torch.tensor(arrays[name], dtype=torch.float32)[None] for name in names}
        lengths = torch.tensor([len(arrays["values"])])
        return Frames(lengths=lengths, hop=float(arrays["hop"]), **fields)


@torch.no_grad()
def transcribed(model: Recognizer, folder: Path) -> dict[str, Transcription]:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise SystemExit(f"{folder} holds no clips")
    return {path.stem: model.transcriptions(model.decode(read_clip(path)))[0] for path in paths}


def chords(folder: Path, songs: dict[str, Transcription]) -> list[float | None]:
    """Each of ``_OF_CHORDS``, weighted by the clips' lengths."""
    scores, seconds = [], []
    for path in sorted(folder.glob("*.lab")):
        intervals, labels = mir_eval.io.load_labeled_intervals(str(path))
        song = excerpt(songs[path.stem], 0, intervals[-1, 1])
        found = mir_eval.chord.evaluate(intervals, labels, song.intervals, song.labels)
        scores.append([found[name] for name in _OF_CHORDS])
        seconds.append(intervals[-1, 1])
    return [*np.average(scores, 0, seconds)] if scores else [None] * len(_OF_CHORDS)


def key(folder: Path, songs: dict[str, Transcription]) -> float | None:
    """The share of the clips that have both the right tonic and the right mode."""
    if not (path := folder / "keys.tsv").exists():
        return None
    rows = [line.split("\t") for line in path.read_text().splitlines()]
    scores = [mir_eval.key.weighted_score(truth, songs[name].key or "X") for name, truth in rows]
    return float(np.mean(np.equal(scores, 1)))


def beats_and_bars(folder: Path, songs: dict[str, Transcription], start: float) -> list[float]:
    """The mean F-measures. Bars are scored on the clips whose beats have places."""

    def f_measure(truth: np.ndarray, found: np.ndarray) -> float:
        return mir_eval.beat.f_measure(truth[truth >= start], found[found >= start])

    beats, bars = [], []
    for path in sorted(folder.glob("*.beats")):
        (times, *places), song = np.loadtxt(path, ndmin=2).T, songs[path.stem]
        beats.append(f_measure(times, song.beats))
        bars += [f_measure(times[own == 1], song.bars) for own in places[:1]]
    return [float(np.mean(beats)), float(np.mean(bars))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--vocabulary", default="majmin")
    parser.add_argument("--json", type=Path, metavar="DIR", help="also write each result here")
    arguments, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="mir_eval")
    model = torchchord.recognizer(vocabulary=arguments.vocabulary, beats="auto")
    for name, start in SETS.items():
        songs = transcribed(model, folder := arguments.data / "records" / name)
        shares = [*chords(folder, songs), key(folder, songs), *beats_and_bars(folder, songs, start)]
        rows.append([name, len(songs), *map(percent, shares)])
        for clip, song in songs.items() if arguments.json else ():
            write_labels(song, arguments.json / f"{clip}.json")
    table(
        "--beats auto on real records", ["set", "clips", *_OF_CHORDS, "key", "beats", "bars"], rows
    )


if __name__ == "__main__":
    main()
