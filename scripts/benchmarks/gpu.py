"""Check and measure a GPU beside all cores of the CPU, in under ten minutes.

usage: python -m scripts.benchmarks.gpu MUSIC_DIR OUT_DIR [--quick] [--only PART ...]

It writes report.json and report.md. Each part runs in a process of its own, with a time limit. A
part that fails is reported with its traceback and the rows that it had measured, and the others go
on. Without a GPU, the same parts run on the CPU.
"""

from __future__ import annotations

import argparse
import faulthandler
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

#: Each function of ``gpu_parts`` with its limit in seconds. The parts of a group run side by side,
#: so those that are timed stand alone. The first group also compiles the kernels.
GROUPS = [
    {"machine": 180, "verify": 180, "tests": 180},
    {"songs": 40},
    {"model": 60},
    {"files": 180},
    {"backward": 45},
    {"batch": 30},
    {"host": 45},
]
#: A quick run serves as a test, which must also pass on a busy machine.
QUICK_LIMIT = 600
PARTS = [name for group in GROUPS for name in group]

Part = dict[str, Any]


def measure(name: str, music: Path, quick: bool, rows: Path, limit: float) -> None:
    """Runs in the part's own process. It writes a line of JSON for the title and for each row."""
    faulthandler.dump_traceback_later(0.98 * limit - 1, file=sys.__stderr__)
    from scripts.benchmarks import gpu_parts

    function = getattr(gpu_parts, name)
    with rows.open("w", buffering=1) as file:
        print(json.dumps(function.__doc__), file=file)
        for row in function(gpu_parts.Setup(music, quick)):
            print(json.dumps(row), file=file)


def run_part(name: str, music: Path, quick: bool, limit: float) -> Part:
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        rows = Path(folder, "rows.jsonl")
        rows.touch()
        command = [sys.executable, "-m", __spec__.name, str(music), folder, "--only", name]
        command += ["--as-child", str(limit), *["--quick"] * quick]
        try:
            status = subprocess.run(command, stdout=log, stderr=log, timeout=limit).returncode
            failure = f"It ended with status {status}." if status else None
        except subprocess.TimeoutExpired:
            failure = f"It ran past its limit of {limit} s."
        title, *found = [*map(json.loads, rows.read_text().splitlines())] or [name]
        log.seek(0)
        error = failure and f"{failure}\n{log.read().decode(errors='replace')[-20_000:]}"
    seconds = round(time.monotonic() - start)
    print(f"{name}: {failure or 'done'} ({seconds} s)", file=sys.stderr, flush=True)
    return {"title": title, "rows": found, "seconds": seconds, "error": error}


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value).replace("|", "\\|").replace("<", "\\<")


def markdown_table(rows: list[dict[str, Any]]) -> str:
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines = [header, ["---"] * len(header), *([cell(row.get(n)) for n in header] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def markdown(report: dict[str, Part]) -> str:
    blocks = []
    for part in report.values():
        blocks += [f"### {part['title']}", *[markdown_table(part["rows"])] * bool(part["rows"])]
        blocks += [f"This part failed.\n\n````\n{part['error']}\n````"] * bool(part["error"])
    return "\n\n".join(blocks) + "\n"


def summary(report: dict[str, Part]) -> str:
    """Each part's result, with the best speed of each model and format on each device."""
    rows = []
    for name, part in report.items():
        best: dict[str, float] = {}
        for row in part["rows"]:
            if speed := row.get("times real time"):
                subject = f"{row.get('model') or row['format']} on {row['device']}"
                best[subject] = max(speed, best.get(subject, 0))
        rows.append({"part": name, "result": "FAILED" if part["error"] else "done"})
        rows += [{"result": subject, "times real time": speed} for subject, speed in best.items()]
    return markdown_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("music", type=Path, help="a folder with a few real songs")
    parser.add_argument("out", type=Path)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--as-child", type=float, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.as_child:
        return measure(
            *given.only, given.music, given.quick, given.out / "rows.jsonl", given.as_child
        )
    if not given.music.is_dir():
        parser.error(f"{given.music} is not a folder")
    given.out.mkdir(parents=True, exist_ok=True)
    report: dict[str, Part] = {}
    for group in GROUPS:
        with ThreadPoolExecutor(len(group)) as pool:
            running = {
                name: pool.submit(
                    run_part, name, given.music, given.quick, QUICK_LIMIT if given.quick else limit
                )
                for name, limit in group.items()
                if name in given.only
            }
        # Written after each group, so that a run which is cut short leaves what it has measured.
        report |= {name: future.result() for name, future in running.items()}
        (given.out / "report.json").write_text(json.dumps(report, indent=1), "utf-8")
        (given.out / "report.md").write_text(markdown(report), "utf-8")
    print(summary(report))
    sys.exit(any(part["error"] for part in report.values()))


if __name__ == "__main__":
    main()
