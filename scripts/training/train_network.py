"""Rebuild the default network from Billboard and synthesised audio. Seeded and resumable.

usage: python -m scripts.training.train_network DATA_DIR WORK_DIR --fonts FONT...

DATA_DIR holds billboard, pop909, drums and notes. WORK_DIR keeps the clips and the checkpoint: run
again to resume. It needs ``pip install --no-deps tinysoundfont``.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
from pathlib import Path

import torch

from scripts.common import datasets
from scripts.training import clips
from scripts.training.audio import midi
from scripts.training.audio.scenes import Sources
from scripts.training.audio.sounds import Library
from scripts.training.crops import Recordings, Renderings
from scripts.training.network_training import DataSource, train
from torchchord import Transcription
from torchchord.engine.allocator import keep_freed_memory
from torchchord.io.atomic import write_whole
from torchchord.io.stored.archive import archive_bytes
from torchchord.methods.shipped import FOLDER
from torchchord.scoring.network.note_network import NoteNetwork

#: Shards of clips, by their length.
SHARDS = {clips.LONG: 48, clips.SHORT: 32}
#: Of the stages. Each ends with a learning rate of zero, so that its network can be used.
STEPS = (12000, 8000, 16000)


def billboard(data: Path, work: Path) -> list[datasets.Song]:
    """The songs to train on. Reading their text takes a minute, so they are kept."""
    path = work / "billboard.pickle"
    if not path.exists():
        write_whole(path, pickle.dumps(datasets.split(datasets.billboard(data / "billboard"))[0]))
    return pickle.loads(path.read_bytes())


def sources_of(arguments: argparse.Namespace, charts: list[Transcription]) -> Sources:
    data = arguments.data
    library = Library(arguments.fonts, data / "notes")
    pianists = midi.pop909_songs(data / "pop909")
    return Sources(library, charts, data / "pop909", pianists, sorted(data.glob("drums/*.mid")))


def synthesise(
    arguments: argparse.Namespace, charts: list[Transcription], shards: list[tuple[int, int]]
) -> None:
    sources = sources_of(arguments, charts)
    for size, index in shards:
        clips.make_shard(sources, arguments.work, size, index)
        print(f"made shard {index + 1} of {SHARDS[size]} of clips of {size} frames", flush=True)


def arguments_of(description: str) -> argparse.Namespace:
    """The command line's. This also sets the process up for training."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--fonts", type=Path, nargs="+", required=True)
    parser.add_argument("--jobs", type=int, default=2, help="processes that synthesise")
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # sums in a fixed order, so that a run can be repeated
    keep_freed_memory()
    return arguments


def main() -> None:
    arguments = arguments_of(__doc__)
    songs = billboard(arguments.data, arguments.work)
    shards = [(size, index) for size, count in SHARDS.items() for index in range(count)]
    missing = [shard for shard in shards if not clips.shard_path(arguments.work, *shard).exists()]
    charts, jobs = [song.truth for song in songs], min(arguments.jobs, len(missing))
    if missing:
        with multiprocessing.Pool(jobs) as pool:
            pool.starmap(synthesise, [(arguments, charts, missing[k::jobs]) for k in range(jobs)])
    long, short = (
        [clips.shard_path(arguments.work, size, index) for index in range(count)]
        for size, count in SHARDS.items()
    )
    clips_of = [(Renderings(long, hidden=0.15), 7, 0.44), (Renderings(short, hidden=0.1), 8, 0.06)]
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    network, work = NoteNetwork(), arguments.work
    train(network, [(Recordings(songs), 7, 0.5), *clips_of], STEPS[0], work / "stage-1.pt")
    # Once the reader knows notes, the real songs teach how far to trust them.
    sources: list[DataSource] = [(Recordings(songs, guessed=0.55), 8, 0.6), *clips_of]
    train(network, sources, STEPS[1], work / "stage-2.pt", lr_scale=0.5, doubt=0.5)
    earlier = {name: weights.clone() for name, weights in network.state_dict().items()}
    train(network, sources, STEPS[2], work / "stage-3.pt", lr_scale=0.6, doubt=0.5)
    # Between the two stages' ends lies a network that does better on unheard songs than either.
    arrays = {
        name: weights.lerp(earlier[name], 1 / 3).numpy()
        for name, weights in network.state_dict().items()
    }
    write_whole(FOLDER / "network.npz", archive_bytes("network", arrays))


if __name__ == "__main__":
    main()
