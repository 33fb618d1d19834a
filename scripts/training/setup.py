"""What the recipes share: their command line, their material and their processes."""

from __future__ import annotations

import argparse
import functools
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import torch

from scripts.common import datasets
from scripts.training.audio import midi
from scripts.training.audio.scenes import Sources
from scripts.training.audio.singer import Singer
from scripts.training.audio.sounds import Library
from torchchord.io.atomic import write_whole
from torchchord.io.stored.archive import archive_bytes
from torchchord.model.methods.method import SHIPPED
from torchchord.runtime.allocator import keep_freed_memory


class Setup(NamedTuple):
    data: Path
    work: Path
    fonts: tuple[Path, ...]
    jobs: int
    device: torch.device
    #: Folders of labelled features that each checkpoint is scored on.
    score: tuple[Path, ...]
    #: Whether the result replaces the weights that come with the package.
    ship: bool


def _set_process_up() -> None:
    torch.set_num_threads(1)  # sums in a fixed order, so that a run can be repeated
    keep_freed_memory()


def set_up(description: str, *, scores: bool = False) -> Setup:
    """From the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--fonts", type=Path, nargs="+", required=True)
    parser.add_argument("--jobs", type=int, default=2, help="the CPU cores to use")
    parser.add_argument("--device", type=torch.device, default="cpu", help="where to train")
    parser.set_defaults(score=())
    if scores:
        parser.add_argument("--score", type=Path, nargs="+", help="folders of labelled features")
    parser.add_argument("--ship", action="store_true", help="replace the package's weights")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    _set_process_up()
    setup = Setup(**vars(given) | {"fonts": tuple(given.fonts), "score": tuple(given.score)})
    sources_of(setup)  # This reports missing data early, and fills caches before workers start.
    return setup


def in_parallel(task: Callable[..., None], setup: Setup, cases: Iterable[tuple[Any, ...]]) -> None:
    """``task(setup, *case)`` for each case."""
    with ProcessPoolExecutor(setup.jobs, get_context("spawn"), _set_process_up) as pool:
        for done in [pool.submit(task, setup, *case) for case in cases]:
            done.result()


def billboard(setup: Setup) -> tuple[list[datasets.Song], list[datasets.Song]]:
    """The songs to train on, and those left out. They are cached, since they take long to read."""
    path = setup.work / "billboard.pickle"
    if not path.exists():
        write_whole(path, pickle.dumps(datasets.billboard(setup.data / "billboard")))
    return datasets.split(pickle.loads(path.read_bytes()))


def real_recordings(setup: Setup) -> list[Path]:
    return sorted(setup.data.glob("recordings/**/*.opus"))


@functools.cache
def sources_of(setup: Setup) -> Sources:
    data, charts = setup.data, [song.truth for song in billboard(setup)[0]]
    library, pianists = Library(setup.fonts, data / "notes"), midi.pop909_songs(data / "pop909")
    drummers, singer = sorted(data.glob("drums/*.mid")), Singer(data / "voices")
    return Sources(library, charts, data / "pop909", pianists, drummers, singer)


def write_weights(setup: Setup, network: torch.nn.Module, name: str) -> None:
    """Writes the weights into the work folder, and with ``--ship`` into the package too."""
    arrays = {key: weights.numpy(force=True) for key, weights in network.state_dict().items()}
    for folder in [setup.work, SHIPPED] if setup.ship else [setup.work]:
        write_whole(folder / f"{name}.npz", archive_bytes(name, arrays))
        print(f"wrote {folder / name}.npz")
