from __future__ import annotations

import os
import tempfile
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import print_json, print_table, say
from torchchord.methods import DEFAULT_METHOD


def _speed(speed: dict[str, float] | None) -> str:
    if speed is None:
        return "-"
    spread = (speed["fastest"] - speed["slowest"]) / (2 * speed["median"])
    return f"{speed['median']:,.0f} ±{spread:.0%}"


def _print_results(results: dict[str, Any], stages: tuple[str, ...]) -> None:
    about, audio = results["hardware"], results["audio"]
    click.echo(", ".join([f"{about['cpu']} ({about['cores']} cores)", *about["gpus"]]))
    click.echo(", ".join(f"{name} {version}" for name, version in about["versions"].items()))
    click.echo(f"{audio['files']} files, {audio['seconds']:.0f} s of audio")
    click.echo(f"Times real time: the median of {results['repeats']} runs, ± half their range.\n")
    rows = [
        [row["method"], row["device"], row["batch_size"]]
        + [_speed(row["stages"].get(stage)) for stage in stages]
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
    print_table(["method", "device", "batch", *stages, "peak MB", "/ cpu", "agree"], rows, left=2)
    click.echo()
    whole = [("decoding alone", "cpu", results["decoding"])]
    whole += [(row["method"], row["device"], row["speed"]) for row in results["end_to_end"]]
    rows = [[name, device, _speed(s), f"{s['per_cpu_second']:,.0f}"] for name, device, s in whole]
    print_table(["from files", "device", "wall clock", "per CPU second"], rows, left=2)
    click.echo("\nThe feed, as a GPU gets it. Receiving is in µs of CPU per second of audio.\n")
    rows = [
        [row[key] for key in ("method", "device", "format", "workers")]
        + [_speed(row["delivered"]), f"{row['receiving_microseconds']:.1f}"]
        + [_speed(row["device_alone"]), row["limit"]]
        for row in results["feed"]
    ]
    header = ["method", "device", "format", "workers", "delivered", "receiving", "device alone"]
    print_table([*header, "limit"], rows, left=3)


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
    default=(DEFAULT_METHOD, "pcr-gamma"),
    show_default=True,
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
def command(
    paths: tuple[str, ...],
    device_names: tuple[str, ...],
    methods: tuple[str, ...],
    batch_sizes: tuple[int, ...],
    seconds: float,
    repeats: int,
    figure: str | None,
    as_json: bool,
) -> None:
    """Measure throughput on the CPU and every GPU."""
    from torchchord.plot import canvas, corpus

    if figure:
        canvas.check_target(figure)

    from torchchord.bench.material import encode, write_generated
    from torchchord.bench.measure import STAGES, benchmark
    from torchchord.corpus.plan import find_inputs
    from torchchord.engine.devices import present_devices, resolve_device, working_devices
    from torchchord.io.folders import raise_error

    # Left to choose, each process would turn to its kernels in the middle of some measurement.
    os.environ.setdefault("TORCHCHORD_KERNELS", "on")
    devices = list(dict.fromkeys(map(resolve_device, device_names)))
    devices = devices or list(working_devices(present_devices()))
    if len(present_devices()) == 1:
        say("No GPU was found, so only the CPU is measured.")
    with tempfile.TemporaryDirectory() as folder:
        files = [item.path for item in find_inputs(paths, "audio", raise_error)]
        compressed = [] if files else [os.path.join(folder, "0.mp3")]
        files = files or write_generated(folder, 8, seconds)
        for target in compressed:
            encode(files[0], target)
        results = benchmark(files, methods, batch_sizes, devices, repeats, compressed)
    if as_json:
        print_json(results)
    else:
        _print_results(results, STAGES)
    if figure:
        canvas.save(corpus.bench_figure(results), figure)
    for row in results["batches"]:
        if row.get("agreement", 1) < 0.99:
            say(f"warning: {row['method']} on {row['device']} disagrees with the CPU's chords")
