from __future__ import annotations

import functools
import os
import tempfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, print_json, print_table, progress_bar, say
from torchchord.core.errors import UsageError
from torchchord.kernels.choice import load_numba
from torchchord.model.methods import DEFAULT_METHOD, METHODS
from torchchord.runtime.settings import Settings, checked_request

if TYPE_CHECKING:
    import torch


def _speed(speed: dict[str, float] | None) -> str:
    if speed is None:
        return "-"
    spread = (speed["fastest"] - speed["slowest"]) / (2 * speed["median"])
    return f"{speed['median']:,.0f} ±{spread:.0%}"


def _print_hardware(about: dict[str, Any]) -> None:
    echo(", ".join([f"{about['cpu']} ({about['cores']} cores)", *about["gpus"]]))
    echo(", ".join(f"{name} {version}" for name, version in about["versions"].items()))


def _verify(devices: list[torch.device], methods: Sequence[str], as_json: bool) -> bool:
    """Print each check, and say whether all passed. A broken device fails, and is not skipped."""
    from torchchord.cli.benchmark.timing import hardware
    from torchchord.cli.benchmark.verify import as_row, verify

    about, checks = hardware(devices), []
    show = say if as_json else echo
    if not as_json:
        _print_hardware(about)
    for check in verify(devices, methods):
        checks.append(row := as_row(check))
        found = check.error or f"{check.deviation:.1e} (at most {row['tolerance']:g})"
        name = f"{check.device:8}{check.subject:28}{check.kind:11}"
        show(f"{'pass' if check.passed else 'FAIL'}  {name}{found}")
    failed = sum(not row["passed"] for row in checks)
    show(f"{len(checks) - failed} checks passed and {failed} failed")
    if as_json:
        kernels = [f"{r['subject']} on {r['device']}" for r in checks if r["kind"] == "kernel"]
        print_json({"passed": not failed, "hardware": about, "kernels": kernels, "checks": checks})
    return not failed


def _print_results(results: dict[str, Any]) -> None:
    from torchchord.cli.benchmark.feed import in_words
    from torchchord.cli.benchmark.measure import STAGES

    audio = results["audio"]
    _print_hardware(results["hardware"])
    echo(f"{audio['files']} files, {audio['seconds']:.0f} s of audio")
    threads, workers = results["hardware"]["threads"], results["workers"]
    echo(f"Threads for a batch on the CPU: {threads}. Workers for files: {workers}.")
    if options := results["end_to_end"][0]["options"]:
        echo(", ".join(f"{name} {value}" for name, value in options.items()))
    echo(f"Times real time: the median of {results['repeats']} runs, ± half their range.\n")
    rows = [
        [row["method"], row["device"], row["batch_size"]]
        + [_speed(row["stages"].get(stage)) for stage in STAGES]
        + [
            "-" if row.get(key) is None else format(row[key], style)
            for key, style in (
                ("peak_megabytes", ".0f"),
                ("times_cpu", ".1f"),
                ("agreement", ".2%"),
            )
        ]
        for row in results["batches"]
    ]
    print_table(["method", "device", "batch", *STAGES, "peak MB", "/ cpu", "agree"], rows, left=2)
    echo()
    whole = [("decoding alone, all bands", "cpu", results["decoding"])]
    whole += [(row["method"], row["device"], row["speed"]) for row in results["end_to_end"]]
    rows = [[name, device, _speed(s), f"{s['per_cpu_second']:,.0f}"] for name, device, s in whole]
    print_table(
        ["from files, without start-up", "device", "wall clock", "per CPU second"], rows, left=2
    )
    echo("\nThe feed, as a GPU gets it. Receiving is in µs of CPU per second of audio.\n")
    rows = [
        [row[key] for key in ("method", "device", "format", "reader", "workers")]
        + [_speed(row["delivered"]), f"{row['receiving_microseconds']:.1f}"]
        + [_speed(row["device_alone"]), row["limit"]]
        for row in results["feed"]
    ]
    header = ["method", "device", "format", "reader", "workers", "delivered", "receiving"]
    print_table([*header, "device alone", "limit"], rows, left=4)
    echo("\n" + "\n".join(map(in_words, results["verdicts"])))


@click.command("bench")
@click.argument("paths", metavar="[PATH...]", nargs=-1, type=flags.EXISTING)
@click.option(
    "--device",
    "device_names",
    multiple=True,
    callback=flags.check_device,
    metavar="DEVICE",
    help="May be repeated.  [default: all present]",
)
@click.option(
    "--method",
    "methods",
    multiple=True,
    type=flags.METHOD,
    metavar="NAME",
    help=f"May be repeated.  [default: {DEFAULT_METHOD} and pcr-gamma; all with --verify]",
)
@flags.vocabulary
@flags.weights
@click.option(
    "--beats",
    type=click.Choice(["auto"]),
    is_flag=False,
    flag_value="auto",
    help="Also find beats and bars.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Workers, and threads for a batch.  [default: one per core]",
)
@click.option(
    "--batch-size",
    "batch_sizes",
    multiple=True,
    type=click.IntRange(1, 4096),
    metavar="N",
    default=(1, 8),
    show_default=True,
)
@click.option(
    "--seconds",
    type=click.FloatRange(0, 3600, min_open=True),
    default=120,
    help="Length of each generated song, when no PATH is given.",
)
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True, metavar="N")
@click.option("--plot", "figure", metavar="FILE", help="Also draw the result, as .png or .svg.")
@flags.as_json
@click.option("--verify", is_flag=True, help="Check results against the CPU's, instead of timing.")
def command(
    paths: tuple[str, ...],
    device_names: tuple[str, ...],
    methods: tuple[str, ...],
    vocabulary: str | None,
    weights: str | None,
    beats: str | None,
    jobs: int | None,
    batch_sizes: tuple[int, ...],
    seconds: float,
    repeats: int,
    figure: str | None,
    as_json: bool,
    verify: bool,
) -> None:
    """Measure throughput on the CPU and every GPU, or verify their results."""
    from torchchord.views.plot import canvas, corpus

    if verify and (paths or figure):
        raise UsageError("--verify makes its own audio, and draws nothing")
    if verify and (vocabulary or weights or beats or jobs):
        raise UsageError("--verify has its own settings; only --method and --device go with it")
    if figure:
        canvas.check_drawable(figure)
        flags.check_target(figure)

    from torchchord.cli.benchmark.material import encode, write_generated
    from torchchord.cli.benchmark.measure import benchmark, readable
    from torchchord.corpus.cores import usable_cores
    from torchchord.io.inputs import find_inputs
    from torchchord.runtime.devices import (
        present_devices,
        resolve_device,
        working_devices,
    )
    from torchchord.runtime.threads import torch_threads

    devices = list(dict.fromkeys(map(resolve_device, device_names)))
    if len(present_devices()) == 1:
        say(f"No GPU was found, so only the CPU is {'verified' if verify else 'measured'}.")
    if verify:
        passed = _verify(devices or present_devices(), methods or list(METHODS), as_json)
        click.get_current_context().exit(int(not passed))
    devices = devices or list(working_devices(present_devices()))
    names = methods or ([None] if weights else [DEFAULT_METHOD, "pcr-gamma"])
    model = functools.partial(flags.model_from, vocabulary=vocabulary, weights=weights)
    request = checked_request(beats=beats, returns=False)
    choices = [Settings(model(method=name), request, numba=load_numba()) for name in names]
    workers = jobs or usable_cores()
    with (
        tempfile.TemporaryDirectory() as folder,
        progress_bar(lines=True) as progress,
        torch_threads(workers),
    ):
        if paths:
            found = find_inputs(paths, "audio", lambda error: say(f"warning: {error}"))
            files, compressed = [item.path for item in found], []
        else:
            files = write_generated(folder, [seconds] * 8)
            compressed = [os.path.join(folder, "0.mp3")]
            encode(files[0], compressed[0])
        durations = readable(files, progress)
        results = benchmark(
            durations, choices, batch_sizes, devices, repeats, workers, compressed, progress
        )
    if as_json:
        print_json(results)
    else:
        _print_results(results)
    if figure:
        canvas.save(corpus.bench_figure(results), figure)
    for row in results["batches"]:
        if row.get("agreement", 1) < 0.99:
            say(f"warning: {row['method']} on {row['device']} disagrees with the CPU's chords")
