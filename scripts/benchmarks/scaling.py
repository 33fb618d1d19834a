"""Time and peak memory of the command line, as files grow in number and in length. Linux only.

usage: python -m scripts.benchmarks.scaling [FLAGS FOR TRANSCRIBE]

One worker runs, so that one process holds all the memory.
It writes about 1.2 GB to the temporary folder.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile

from scripts.common.experiments import table
from torchchord.cli.synthesis.band import demo_piece

RATE = 44100
# The child reports its own peak, since the kernel would count this process's memory in with it.
MEASURED = """
import atexit, re, time
from torchchord.cli import main
def report():
    print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
atexit.register(report)
main()
"""


def measure(source: Path, output: Path) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    command = [
        sys.executable,
        "-c",
        MEASURED,
        "transcribe",
        source,
        "-o",
        output,
        "--jobs",
        "1",
        *sys.argv[1:],
    ]
    seconds, kilobytes = subprocess.run(command, capture_output=True, check=True).stdout.split()
    return float(seconds), int(kilobytes) / 1024


def main() -> None:
    piece = demo_piece(RATE)[0]
    with tempfile.TemporaryDirectory() as folder:
        work, cases = Path(folder), {}
        soundfile.write(short := work / "short.wav", piece[: 5 * RATE], RATE)
        for count in (1_000, 10_000):
            (songs := work / str(count)).mkdir()
            for index in range(count):
                os.link(short, songs / f"{index}.wav")
            cases[f"{count:,} files of 5 s"] = (songs, 5 * count)
        for minutes in (18, 180):
            with soundfile.SoundFile(path := work / f"{minutes}.wav", "w", RATE, 1) as file:
                for _ in range(round(60 * minutes * RATE / len(piece))):
                    file.write(piece)
            cases[f"one file of {minutes} min"] = (path, 60 * minutes)
        start_up, least = min(measure(short, work / "out") for _ in range(2))
        rows = []
        for name, (source, audio) in cases.items():
            seconds, peak = measure(source, work / "out")
            seconds -= start_up
            rows.append([name, f"{seconds:.1f}", f"{audio / seconds:,.0f}", f"{peak - least:+.0f}"])
    title = f"Beyond one short file, which takes {start_up:.1f} CPU s and {least:.0f} MB"
    table(title, ["input", "CPU s", "audio s per CPU s", "peak MB"], rows)


if __name__ == "__main__":
    main()
