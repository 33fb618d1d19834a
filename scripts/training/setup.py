"""What the recipes share: their command line, their material and their processes."""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import pickle
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from scripts.common import datasets
from scripts.training.audio import midi
from scripts.training.audio.scenes import Sources
from scripts.training.audio.singer import Singer
from scripts.training.audio.sounds import Library
from torchchord.io.atomic import write_whole
from torchchord.runtime.allocator import keep_freed_memory


class Setup(NamedTuple):
    data: Path
    work: Path
    fonts: tuple[Path, ...]
    jobs: int


def _set_process_up() -> None:
    torch.set_num_threads(1)  # sums in a fixed order, so that a run can be repeated
    keep_freed_memory()


def set_up(description: str) -> Setup:
    """From the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--fonts", type=Path, nargs="+", required=True)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    _set_process_up()
    return Setup(given.data, given.work, tuple(given.fonts), given.jobs)


def in_parallel(task: Callable[..., None], setup: Setup, cases: Iterable[tuple[Any, ...]]) -> None:
    """``task(setup, *case)`` for each case."""
    with multiprocessing.Pool(setup.jobs, _set_process_up) as pool:
        pool.starmap(functools.partial(task, setup), cases, chunksize=1)


def billboard(setup: Setup) -> list[datasets.Song]:
    """The songs to train on. Reading their text takes a minute, so they are kept."""
    path = setup.work / "billboard.pickle"
    if not path.exists():
        songs = datasets.split(datasets.billboard(setup.data / "billboard"))[0]
        write_whole(path, pickle.dumps(songs))
    return pickle.loads(path.read_bytes())


def real_recordings(setup: Setup) -> list[Path]:
    return sorted(setup.data.glob("recordings/**/*.opus"))


@functools.cache
def sources_of(setup: Setup) -> Sources:
    data, charts = setup.data, [song.truth for song in billboard(setup)]
    library, pianists = Library(setup.fonts, data / "notes"), midi.pop909_songs(data / "pop909")
    drummers, singer = sorted(data.glob("drums/*.mid")), Singer(data / "voices")
    return Sources(library, charts, data / "pop909", pianists, drummers, singer)
