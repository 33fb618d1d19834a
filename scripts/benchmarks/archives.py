"""CPU time and peak memory for the same clips in a folder, in archives and from Python. Linux only.

usage: python -m scripts.benchmarks.archives [--clips 20000] [--method NAME] [--format mp3|wav]

The CPU time is that of all processes, and the memory that of the largest one.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

import pyarrow.parquet

from scripts.common.experiments import table
from torchchord.cli.benchmark.material import encode, write_generated

SHARDS = 10
MANY = """
import glob, sys, torchchord
for song in torchchord.transcribe_many(glob.glob(sys.argv[1] + "/*"), method=sys.argv[2]):
    pass
"""
# A small process starts the run, since the kernel counts a parent's memory in with its child's.
MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def measure(*arguments: object) -> list[float]:
    command = [sys.executable, "-c", MEASURED, sys.executable, *map(str, arguments)]
    return list(map(float, subprocess.run(command, capture_output=True, check=True).stdout.split()))


def write_shard(kind: str, path: Path, clip: Path, count: int) -> Path:
    names = [f"{index}{clip.suffix}" for index in range(count)]
    if kind == "parquet":
        audio = [{"bytes": clip.read_bytes(), "path": name} for name in names]
        pyarrow.parquet.write_table(
            pyarrow.table({"audio": audio}), path, 100, use_dictionary=False, compression="none"
        )
    elif kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name in names:
                archive.write(clip, name)
    else:
        with tarfile.open(path, "w:gz" if kind == "tar.gz" else "w", dereference=True) as tar:
            for name in names:
                tar.add(clip, name)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=20_000)
    parser.add_argument("--method", default="neural")
    parser.add_argument("--format", choices=("mp3", "wav"), default="mp3")
    parser.add_argument("--kinds", nargs="+", default=["tar", "tar.gz", "zip", "parquet"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work, [wave] = Path(folder), write_generated(folder, [5])
        encode(wave, work / "0.mp3")
        clip, music = work / f"0.{arguments.format}", work / "music"
        music.mkdir()
        for index in range(arguments.clips):
            os.link(clip, music / f"{index}{clip.suffix}")
        command = "-m", "torchchord", "transcribe", "--method", arguments.method
        command += "--table", str(work / "chords.jsonl")
        runs = {"folder": measure(*command, music)}
        for kind in arguments.kinds:
            first = write_shard(kind, work / f"0.{kind}", clip, arguments.clips // SHARDS)
            shards = [first, *(work / f"{index}.{kind}" for index in range(1, SHARDS))]
            for shard in shards[1:]:
                os.link(first, shard)
            runs[f"{kind}, one shard"] = measure(*command, first)
            runs[kind] = measure(*command, *shards)
        runs["transcribe_many"] = measure("-c", MANY, music, arguments.method)
        runs["folder again"] = measure(*command, music)
    base = (runs["folder"][0] + runs["folder again"][0]) / 2
    rows = (
        [name, f"{cpu:.1f}", f"{cpu / base:.2f}", f"{mb:.0f}"] for name, (cpu, mb) in runs.items()
    )
    table(
        f"{arguments.clips:,} clips of 5 s", ["input", "CPU s", "times the folder", "peak MB"], rows
    )


if __name__ == "__main__":
    main()
