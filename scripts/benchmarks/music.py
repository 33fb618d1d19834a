"""The figures for keys, beats and bars in docs/accuracy.md.

usage: python -m scripts.benchmarks.music DATA_DIR
"""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path

import mir_eval
import numpy as np
import torch

import torchchord
from scripts.benchmarks.forms import seconds
from scripts.common import datasets
from scripts.common.experiments import percent, table, transcribe
from torchchord.chords.keys import parse_key
from torchchord.corpus.jobs import Job
from torchchord.evaluation import score_song, summarise
from torchchord.io import read_audio, read_labels
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Request, Settings


def keys(data: Path) -> list[list[object]]:
    tonics, rendered = datasets.billboard_tonics(data), data / "pop909-unheard"
    songs = [
        s for s in datasets.split(datasets.billboard(data / "billboard"))[1] if s.name in tonics
    ]
    found = [parse_key(s.key) for s in transcribe(torchchord.recognizer(), songs, scores=True)]
    real = [
        key is not None and key.tonic == tonics[s.name] for s, key in zip(songs, found, strict=True)
    ]
    played = [
        torchchord.transcribe(rendered / f"{name}.wav").key == str(key)
        for name, key in datasets.pop909_keys(data / "pop909", seconds=120).items()
        if datasets.is_left_out_of_pop909(name)
    ]
    rows = (("Billboard, the tonic", real), ("pop909-unheard, the key", played))
    return [[name, len(right), percent(np.mean(right))] for name, right in rows]


def bars(folder: Path) -> list[str]:
    measures, free, tracked = [], [], []
    for path in sorted(folder.glob("*.beats")):
        [audio] = (p for p in folder.glob(f"{path.stem}.*") if p.suffix not in (".beats", ".lab"))
        (times, places), truth = np.loadtxt(path).T, read_labels(path.with_suffix(".lab"))
        song, plain = torchchord.transcribe(audio, beats="auto"), torchchord.transcribe(audio)
        samples, rate = read_audio(audio)
        pooled = torchchord.features.BeatChroma(rate)(samples)
        ellis = pooled.edges[0, 1 : int(pooled.lengths)].numpy()
        pairs = (times, ellis), (times, song.beats), (times[places == 1], song.bars)
        measures.append([mir_eval.beat.f_measure(*pair) for pair in pairs])
        free.append(score_song(truth, plain))
        tracked.append(score_song(truth, song))
    majmin = [percent(summarise(scores)["majmin"]) for scores in (free, tracked)]
    return [*(f"{mean:.3f}" for mean in np.mean(measures, 0)), *majmin]


def cost(folder: Path) -> float:
    """The CPU time from WAV files to labels with beats, over that without: the median of rounds."""
    jobs = [Job(str(path)) for path in folder.glob("*.wav")]
    requests = Request(boundaries="auto", returns=False), Request(returns=False)
    engines = [Engine(Settings(request=request, device="cpu")) for request in requests]
    rounds = [
        [seconds(engine, jobs, contextlib.nullcontext()) for engine in engines] for _ in range(10)
    ]
    return float(np.median([tracked / plain for tracked, plain in rounds[1:]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    torch.set_num_threads(1)
    table("Keys of left-out songs", ["set", "songs", "right"], keys(data))
    header = ["set", "BeatChroma's beat F", "beat F", "downbeat F", "majmin", "on those beats"]
    table("--beats auto", header, ([name, *bars(data / name)] for name in ("rwc", "guitarset")))
    print(f"\nBeats take {cost(data / 'rwc'):.2f} times the CPU")


if __name__ == "__main__":
    main()
