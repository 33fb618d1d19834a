"""The tables of docs/accuracy.md.

usage: python -m scripts.benchmarks.accuracy DATA_DIR

DATA_DIR holds the sets that the page lists under Data.
"""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

import librosa
import mir_eval
import numpy as np
import torch

import torchchord
from scripts.common import datasets
from scripts.common.experiments import percent, recordings, scored, table, transcribe
from torchchord.core.transcription import excerpt
from torchchord.evaluation import summarise
from torchchord.features import BeatChroma, track_beats
from torchchord.io import read_audio, read_boundaries
from torchchord.model.methods import DEFAULT_METHOD, METHODS
from torchchord.training import fitting

AUDIO_SETS = ("rwc", "rwc-unheard", "guitarset", "winterreise", "mixes")
RICH_SETS = ("left out", "rwc-unheard", "pop909-unheard")


def changes(song: torchchord.Transcription) -> np.ndarray:
    triads = np.array([torchchord.evaluation.map_label(label) for label in song.labels])
    return song.intervals[1:, 0][triads[1:] != triads[:-1]]


def timing(songs: list[datasets.Song]) -> float:
    """The median signed error of the default's changes within half a second of a true one."""
    errors = []
    for song, estimate in zip(songs, transcribe(torchchord.recognizer(), songs), strict=True):
        offsets = changes(estimate)[:, None] - changes(song.truth)
        nearest = offsets[np.arange(len(offsets)), np.abs(offsets).argmin(1)]
        errors += nearest[np.abs(nearest) < 0.5].tolist()
    return float(np.median(errors))


def calibration(songs: list[datasets.Song]) -> list[str]:
    """Mean confidence and the share that is right, in fifths of the default's segments."""
    segments = []
    for song, found in zip(songs, transcribe(torchchord.recognizer(), songs, True), strict=True):
        for (start, end, label), confidence in zip(found, found.confidences, strict=True):
            truth = excerpt(song.truth, start, end)
            marks = mir_eval.chord.majmin(truth.labels, [label] * len(truth)) if len(truth) else []
            if (known := np.greater_equal(marks, 0)).any():
                right = np.average(marks[known], weights=np.diff(truth.intervals)[known, 0])
                segments.append((confidence, right))
    bins = np.array_split(np.array(sorted(segments)), 5)
    return [", ".join(f"{100 * mean:.0f}" for mean in part.mean(0)) for part in bins]


def beat_scores(songs: list[datasets.Song]) -> list[str]:
    scores = []
    for song in songs:
        samples, rate = read_audio(song.name)
        ours = track_beats(BeatChroma(rate).onsets(samples[None]))
        theirs = librosa.beat.beat_track(y=librosa.load(song.name)[0], units="time")[1]
        truth = read_boundaries(Path(song.name).with_suffix(".beats"))
        found = (ours.times[0, : ours.lengths[0]].double().numpy(), theirs)
        scores.append([mir_eval.beat.f_measure(truth, beats) for beats in found])
    return [f"{score:.3f}" for score in np.mean(scores, 0)]


def learnt_templates(training: list[datasets.Song], left_out: list[datasets.Song]) -> list[str]:
    model = torchchord.recognizer("pcr-gamma", front_end="nnls", trainable="templates,noise")
    before = summarise(scored(left_out, transcribe(model, left_out)))["majmin"]
    songs = [fitting.prepare(model, song.frames, song.truth) for song in training]
    fitting.fit_by_gradient(model, songs[40:], songs[:40], 3, None, *[lambda *_: None] * 2)
    return [
        percent(before),
        percent(summarise(scored(left_out, transcribe(model, left_out)))["majmin"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    torch.set_num_threads(1)
    billboard = datasets.billboard(data / "billboard")
    training, left_out = datasets.split(billboard)
    sets = ("Billboard", "left out", *AUDIO_SETS)

    @functools.cache
    def scores(
        name: str, method: str, repeats: bool = True, fine_edges: bool = True, **options: Any
    ) -> dict[str, float | None]:
        model = torchchord.recognizer(method, **options)
        model.fine_edges &= fine_edges
        if not repeats:
            model.scorer.repeats = None
        songs = {"Billboard": billboard, "left out": left_out}.get(name)
        songs = songs or recordings(data / name, method)
        return summarise(scored(songs, transcribe(model, songs)))

    def row(method: str, metric: str = "majmin", **options: Any) -> list[str]:
        trained = method in ("neural", "dncof", "histogram")
        return [
            "-"
            if trained and name == "Billboard"
            else percent(scores(name, method, **options)[metric])
            for name in sets
        ]

    table("majmin", ["method", *sets], ([f"`{method}`", *row(method)] for method in METHODS))
    variants = {
        "sevenths, `--vocabulary sevenths`": ("sevenths", {"vocabulary": "sevenths"}),
        "tetrads, `--vocabulary full`": ("tetrads", {"vocabulary": "full"}),
        "majmin_inv": ("majmin_inv", {}),
        "majmin_inv, `--inversions`": ("majmin_inv", {"inversions": True}),
        "seg": ("seg", {}),
    }
    richer = [
        [title, f"`{method}`", *(percent(scores(n, method, **options)[metric]) for n in RICH_SETS)]
        for title, (metric, options) in variants.items()
        for method in (DEFAULT_METHOD, "prior-hmm", "pcr-gamma")[: 3 if metric == "seg" else 2]
    ]
    table("Other metrics", ["metric", "method", *RICH_SETS], richer)
    steps = {
        "`prior-hmm` without the bass": ("prior-hmm", {"bass_weight": 0}),
        "`prior-hmm` without the song's prior": ("prior-hmm", {"prior_weight": 0}),
        "`prior-hmm` without Viterbi": ("prior-hmm", {"duration": 0.01}),
        "`neural` without Viterbi": ("neural", {"duration": 0.01}),
        "`neural` with the song's prior": ("neural", {"prior_weight": 0.2}),
        "`neural` without repeats": ("neural", {"repeats": False}),
        "`neural` with its changes on the frames' edges": ("neural", {"fine_edges": False}),
    }
    ablations = (
        [title, *(percent(scores(name, method, **options)["majmin"]) for name in sets[1:])]
        for title, (method, options) in steps.items()
    )
    table("What each step adds", ["majmin", *sets[1:]], ablations)
    rendered = recordings(data / "rwc-unheard", DEFAULT_METHOD)
    print(f"\nMedian error of the changes on rwc-unheard: {timing(rendered):+.3f} s")
    sure = (["left out", *calibration(left_out)], ["rwc-unheard", *calibration(rendered)])
    table("Confidence, and the share that is right", ["set", *"12345"], sure)
    beats = (
        [name, *beat_scores(recordings(data / name, DEFAULT_METHOD))]
        for name in ("rwc", "guitarset")
    )
    table("Beat F-measure", ["set", "torchchord", "librosa"], beats)
    table(
        "pcr-gamma on the left-out songs",
        ["fixed", "learnt"],
        [learnt_templates(training, left_out)],
    )


if __name__ == "__main__":
    main()
