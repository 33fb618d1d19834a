"""The tables of docs/accuracy.md.

usage: python -m scripts.benchmarks.accuracy DATA_DIR

DATA_DIR holds billboard/, and rwc/, guitarset/, winterreise/ and mixes/ with labels beside audio.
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
from torchchord.evaluation import score_song, summarise
from torchchord.features import BeatChroma, track_beats
from torchchord.io import read_audio, read_boundaries
from torchchord.methods import DEFAULT_METHOD, METHODS
from torchchord.training import fitting

AUDIO_SETS = ("rwc", "guitarset", "winterreise", "mixes")


def changes(song: torchchord.Transcription) -> np.ndarray:
    triads = np.array([torchchord.evaluation.map_label(label) for label in song.labels])
    return song.intervals[1:, 0][triads[1:] != triads[:-1]]


def details(songs: list[datasets.Song]) -> None:
    """When the default's changes fall, and what its confidence is worth."""
    found = transcribe(torchchord.recognizer(), songs, scores=True)
    errors, segments = [], []
    for song, estimate in zip(songs, found, strict=True):
        offsets = changes(estimate)[:, None] - changes(song.truth)
        nearest = offsets[np.arange(len(offsets)), np.abs(offsets).argmin(1)]
        errors += nearest[np.abs(nearest) < 0.5].tolist()
        for (start, end, label), confidence in zip(estimate, estimate.confidences, strict=True):
            span = torchchord.Transcription(
                song.truth.intervals.clip(start, end), song.truth.labels
            )
            alone = torchchord.Transcription(np.array([[start, end]]), [label])
            if np.ptp(span.intervals) > 0.01:
                right = score_song(span, alone).metrics["majmin"]
                segments += [] if right is None else [(confidence, right)]
    print(
        f"\nMedian signed error of changes within 0.5 s of a true one: {np.median(errors):+.3f} s"
    )
    bins = np.array_split(np.array(sorted(segments)), 5)
    rows = [[f"{part[0, 0]:.2f} to {part[-1, 0]:.2f}", percent(part[:, 1].mean())] for part in bins]
    table("Confidence on rwc, in fifths of the segments", ["confidence", "right"], rows)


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
    def scores(name: str, method: str, **options: Any) -> dict[str, float | None]:
        model = torchchord.recognizer(method, **options)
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
        [title, f"`{method}`", *(percent(scores(n, method, **options)[metric]) for n in sets[1:3])]
        for title, (metric, options) in variants.items()
        for method in (DEFAULT_METHOD, "prior-hmm", "pcr-gamma")[: 3 if metric == "seg" else 2]
    ]
    table("Other metrics", ["metric", "method", *sets[1:3]], richer)
    steps = {
        "`prior-hmm` without the bass": ("prior-hmm", {"bass_weight": 0}),
        "`prior-hmm` without the song's prior": ("prior-hmm", {"prior_weight": 0}),
        "`prior-hmm` without Viterbi": ("prior-hmm", {"duration": 0.01}),
        "`neural` without Viterbi": ("neural", {"duration": 0.01}),
        "`neural` with the song's prior": ("neural", {"prior_weight": 0.2}),
    }
    ablations = (
        [title, *(percent(scores(name, method, **options)["majmin"]) for name in sets[1:])]
        for title, (method, options) in steps.items()
    )
    table("What each step adds", ["majmin", *sets[1:]], ablations)
    details(recordings(data / "rwc", DEFAULT_METHOD))
    beats = (
        [name, *beat_scores(recordings(data / name, DEFAULT_METHOD))] for name in AUDIO_SETS[:2]
    )
    table("Beat F-measure", ["set", "torchchord", "librosa"], beats)
    table(
        "pcr-gamma on the left-out songs",
        ["fixed", "learnt"],
        [learnt_templates(training, left_out)],
    )


if __name__ == "__main__":
    main()
