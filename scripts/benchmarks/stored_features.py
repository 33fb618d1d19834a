"""The CPU time of an epoch of examples/recurrent_network.py, from stored features and from MP3.

usage: python -m scripts.benchmarks.stored_features FOLDER_OF_AUDIO_AND_LABELS [--songs N]

The first songs are encoded as MP3 with the program ffmpeg.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from torchchord import Recognizer, training

EXAMPLE = Path(__file__).parents[2] / "examples" / "recurrent_network.py"


def epoch_seconds(model: Recognizer, dataset: training.ChordDataset) -> float:
    optimiser, start = torch.optim.Adam(model.parameters()), time.process_time()
    for batch in torch.utils.data.DataLoader(dataset, 4, collate_fn=training.collate):
        frames = batch.frames or model.features(batch.waveforms, batch.lengths)
        targets = training.frame_targets(frames, batch.truths, model.labels)
        optimiser.zero_grad()
        training.frame_loss(model.scorer(frames.values, frames.notes), targets).backward()
        optimiser.step()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--songs", type=int, default=8)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as music, tempfile.TemporaryDirectory() as cache:
        for path in training.ChordDataset(arguments.folder).paths[: arguments.songs]:
            encoded = Path(music, Path(path).stem + ".mp3")
            command = ["ffmpeg", "-v", "error", "-i", path, "-ar", "44100", encoded]
            subprocess.run(command, check=True)
        command = [sys.executable, "-m", "torchchord", "features", music, "-o", cache]
        subprocess.run(command, check=True)
        sys.argv = [str(EXAMPLE), cache, arguments.folder, music]
        with contextlib.redirect_stdout(io.StringIO()):
            example = runpy.run_path(str(EXAMPLE))
        stored = example["dataset"]
        audio = training.ChordDataset(music, arguments.folder, seconds=stored.seconds)
        for name, dataset in (("stored features", stored), ("MP3", audio)):
            rounds = [epoch_seconds(example["model"], dataset) for _ in range(4)]
            print(f"from {name}: {1000 * statistics.median(rounds[1:]):.0f} ms of CPU an epoch")


if __name__ == "__main__":
    main()
