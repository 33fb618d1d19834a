"""What the thread that feeds a GPU costs on the host, beside its workers.

usage: python -m scripts.benchmarks.host MUSIC_DIR

Four-minute MP3 files go to a Parquet table, with a worker for each core. Start-up is left out.
Without a GPU, two workers feed the CPU as they would feed a GPU. The thread's total then leaves out
uploads and the model, which a GPU would take over.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from scripts.common.corpora import first_song, transcribe_to_table, write_song
from scripts.common.experiments import table
from torchchord.corpus.cores import usable_cores
from torchchord.io.stored import table as stored_table
from torchchord.io.stored.table_writer import TableWriter
from torchchord.model import recognition
from torchchord.runtime import batches, products
from torchchord.runtime.batches import PackedBatch, PaddedBatch
from torchchord.runtime.devices import resolve_device

#: The functions whose own time counts for each kind of work. All other time is "receiving".
SECTIONS: dict[str, list[tuple[Any, str]]] = {
    "uploads": [(batches, "upload")],
    "the model": [
        (PackedBatch, "spectra"),
        (PaddedBatch, "features"),
        (products, "recognise"),
        (recognition, "on_host"),
    ],
    "transcriptions": [(products, "chords")],
    "writing rows": [(TableWriter, "add"), (stored_table, "write_parquet")],
}


def workers_for(device: torch.device) -> int:
    """More workers would give a CPU's model more threads, whose time ``timed`` cannot see."""
    return 2 if device.type == "cpu" else usable_cores()


def cpu_by_section(song: Path, device: torch.device, count: int) -> dict[str, float]:
    """The CPU seconds of a run over so many copies of a song, and its seconds of audio."""
    spent, running = Counter[str](), list[str]()

    def timed(section: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            running.append(section)
            start = time.thread_time()
            result = function(*arguments, **named)
            seconds = time.thread_time() - start
            spent[running.pop()] += seconds
            spent[running[-1] if running else "receiving"] -= seconds
            return result

        return call

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, TORCHCHORD_FEED="spawn"))
        for section, places in SECTIONS.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, timed(section, getattr(owner, name)))
                )
        own, workers = time.process_time(), sum(os.times()[2:4])
        audio = transcribe_to_table([song], str(device), workers_for(device), count)
        spent["receiving"] += time.process_time() - own
    return {**spent, "workers": sum(os.times()[2:4]) - workers, "audio": audio}


def host_costs(
    music: Path, device: torch.device, seconds: float = 240, songs_per_worker: int = 64
) -> dict[str, float]:
    """Microseconds of CPU for each second of audio, by kind of work."""
    counts = [workers_for(device) * each for each in (1, 4, 4 + songs_per_worker)]
    with tempfile.TemporaryDirectory() as folder:
        song = write_song(first_song(music, seconds), Path(folder, "song.mp3"))
        _, few, many = (cpu_by_section(song, device, count) for count in counts)
    audio = many["audio"] - few["audio"]
    names = ["receiving", "transcriptions", "writing rows"]
    names += [] if device.type == "cpu" else ["uploads", "the model"]
    costs = {name: 1e6 * (many[name] - few[name]) / audio for name in [*names, "workers"]}
    thread = sum(costs[name] for name in names)
    return costs | {
        "the device's thread": thread,
        "thread / workers": thread / max(costs["workers"], 1e-9),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path)
    costs = host_costs(parser.parse_args().music, resolve_device("auto"))
    cells = [[name, f"{value:,.2f}"] for name, value in costs.items()]
    table("Microseconds of CPU for a second of audio", ["work", "figure"], cells)


if __name__ == "__main__":
    main()
