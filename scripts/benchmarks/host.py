"""What the thread that feeds a GPU costs on the host, beside its workers.

usage: python -m scripts.benchmarks.host MUSIC_DIR

Four-minute MP3 files go to a Parquet table, with the workers and batches that a GPU gets. The time
in the model's arithmetic is left out, and so is start-up. What remains is work that no GPU takes
off the host, so it bounds the speed of any GPU.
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

from scripts.common.corpora import first_song, transcribe_to_table, write_song
from scripts.common.experiments import table
from torchchord.features import NoteChroma
from torchchord.io.stored import table as stored_table
from torchchord.io.stored.table_writer import TableWriter
from torchchord.runtime import products
from torchchord.runtime.batches import PackedBatch, PaddedBatch

#: The functions whose own time counts for each kind of work. All other time is "receiving".
SECTIONS: dict[str, list[tuple[Any, str]]] = {
    "arithmetic": [
        (NoteChroma, "analyse"),
        (NoteChroma, "finish"),
        (products, "recognise"),
    ],
    "packing": [(PackedBatch, "add"), (PackedBatch, "spectra"), (PaddedBatch, "features")],
    "transcriptions": [(products, "chords")],
    "writing rows": [(TableWriter, "add"), (stored_table, "write_parquet")],
}


def cpu_by_section(song: Path, count: int) -> dict[str, float]:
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
        audio = transcribe_to_table([song], "cpu", 2, count)
        spent["receiving"] += time.process_time() - own
    return {**spent, "workers": sum(os.times()[2:4]) - workers, "audio": audio}


def host_costs(music: Path, seconds: float = 240, songs: int = 64) -> dict[str, float]:
    """Microseconds of CPU for each second of audio, by kind of work, and what follows from them."""
    with tempfile.TemporaryDirectory() as folder:
        song = write_song(first_song(music, seconds), Path(folder, "song.mp3"))
        _, few, many = (cpu_by_section(song, count) for count in (2, 2, 2 + songs))
    audio = many["audio"] - few["audio"]
    names = ["receiving", "packing", "transcriptions", "writing rows"]
    costs = {name: 1e6 * (many[name] - few[name]) / audio for name in [*names, "workers"]}
    thread = sum(costs[name] for name in names)
    return costs | {
        "the device's thread": thread,
        "thread / workers": thread / max(costs["workers"], 1e-9),
        "estimated ceiling, times real time": 1e6 / thread,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path)
    costs = host_costs(parser.parse_args().music, songs=200)
    cells = [[name, f"{value:,.2f}"] for name, value in costs.items()]
    table("Microseconds of CPU for a second of audio", ["work", "figure"], cells)


if __name__ == "__main__":
    main()
