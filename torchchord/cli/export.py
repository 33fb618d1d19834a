from __future__ import annotations

from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import say
from torchchord.core.limits import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE


@click.command("export")
@click.option(
    "-o",
    "--output",
    type=flags.OUTPUT_FILE,
    required=True,
    help="The .onnx file to write.",
)
@click.option(
    "--sample-rate",
    type=click.IntRange(MIN_SAMPLE_RATE, MAX_SAMPLE_RATE),
    default=44100,
    show_default=True,
    metavar="HZ",
    help="Of the waveforms that it will get.",
)
@flags.method
def command(output: str, sample_rate: int, **others: Any) -> None:
    """Write a method as ONNX, from waveforms to frame scores."""
    model = flags.model_from(**others)

    from torchchord.io.atomic import write_whole
    from torchchord.views.onnx import onnx_bytes

    flags.check_target(output)
    write_whole(output, onnx_bytes(model.build(sample_rate)))
    say(f"wrote {output}, for mono audio at {sample_rate} Hz")
