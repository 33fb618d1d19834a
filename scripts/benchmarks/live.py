"""The tables of docs/live.md.

usage: python -m scripts.benchmarks.live accuracy DATA_DIR [--method NAME] [--delays SECONDS...]
       python -m scripts.benchmarks.live speed AUDIO_DIR [--method NAME] [--hours H] [--paced]
"""

from __future__ import annotations

import argparse
import itertools
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import torchchord
from scripts.common.experiments import percent, recordings, scored, table, transcribe
from torchchord.evaluation import summarise
from torchchord.io import read_audio
from torchchord.model.methods import DEFAULT_METHOD

SETS = ("rwc", "guitarset", "mixes")
RATE, BLOCK = 48000, 2400


def followed(path: str, method: str, delay: float) -> torchchord.Transcription:
    samples, rate = read_audio(path)
    listener = torchchord.Listener(rate, method=method, delay=delay)
    changes = listener.push(samples) + listener.close()
    edges = [*(change.time for change in changes), listener.seconds]
    return torchchord.Transcription(
        np.array(list(itertools.pairwise(edges))), [change.label for change in changes]
    )


def accuracy(arguments: argparse.Namespace) -> None:
    method, model = arguments.method, torchchord.recognizer(arguments.method)
    sets = [recordings(arguments.folder / name, method) for name in SETS]
    wholes = [transcribe(model, songs) for songs in sets]

    def cells(delay: float | None) -> Iterator[str]:
        for songs, whole in zip(sets, wholes, strict=True):
            found = whole if delay is None else [followed(s.name, method, delay) for s in songs]
            ratio = sum(map(len, found)) / sum(map(len, whole))
            yield f"{percent(summarise(scored(songs, found))['majmin'])} ({ratio:.2f})"

    rows = ([delay or "whole file", *cells(delay)] for delay in (None, *arguments.delays))
    table(f"{method}: majmin, and segments beside the whole file's", ["delay", *SETS], rows)


def speed(arguments: argparse.Namespace) -> None:
    """The folder's recordings, round and round, in stereo blocks of 50 ms."""
    songs = recordings(arguments.folder, "pcr-gamma")
    samples = torch.cat([read_audio(song.name, sample_rate=RATE)[0] for song in songs]).numpy()
    samples = samples[: len(samples) // BLOCK * BLOCK].reshape(-1, BLOCK, 1).repeat(2, 2)
    listener = torchchord.Listener(RATE, method=arguments.method, delay=arguments.delays[0])
    blocks, rows = itertools.cycle(samples), []
    for _ in range(3):
        seconds = np.empty(round(arguments.hours * 3600 * RATE / BLOCK / 3))
        cpu, heard = time.process_time(), listener.seconds
        for index in range(len(seconds)):
            start = time.perf_counter()
            listener.push(next(blocks))
            seconds[index] = time.perf_counter() - start
            if arguments.paced:
                time.sleep(max(0, BLOCK / RATE - seconds[index]))
        share = (time.process_time() - cpu) / (listener.seconds - heard)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        times = (f"{1000 * value:.1f}" for value in (np.quantile(seconds, 0.99), seconds.max()))
        megabytes = pages * resource.getpagesize() >> 20
        rows.append([f"{listener.seconds / 60:.0f}", percent(share), *times, megabytes])
    header = ["to minute", "% of a core", "99 % of pushes, ms", "slowest, ms", "resident MB"]
    table(arguments.method, header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "speed"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default=DEFAULT_METHOD)
    parser.add_argument("--delays", type=float, nargs="+", default=[0.5])
    parser.add_argument("--hours", type=float, default=3)
    parser.add_argument("--paced", action="store_true", help="wait for each block, as a sound card")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    {"accuracy": accuracy, "speed": speed}[arguments.what](arguments)


if __name__ == "__main__":
    main()
