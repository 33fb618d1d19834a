from __future__ import annotations

import os
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.sheet import check_target
from torchchord.cli.terminal import echo, say
from torchchord.cli.transcribe import FORMATS, format_of
from torchchord.runtime.settings import Settings


def _semitones_or_auto(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    return value if value == "auto" else click.IntRange(-11, 11)(value, parameter, context)


@click.command("align")
@click.argument("recording", type=click.Path(exists=True, dir_okay=False, readable=False))
@click.argument("chart", type=click.Path(exists=True, dir_okay=False, readable=False))
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, readable=False),
    help="Write the chords to this file. The suffix picks the format.",
)
@click.option("--format", "product", type=click.Choice(FORMATS), help="[default: lab]")
@click.option(
    "--transpose",
    default="0",
    callback=_semitones_or_auto,
    metavar="N|auto",
    help="The recording lies N semitones above the chart, as with a capo. 'auto' finds N.",
)
@flags.tuning
@flags.weights
@flags.device
def command(
    recording: str,
    chart: str,
    output: str | None,
    product: str | None,
    transpose: int | str,
    **model: Any,
) -> None:
    """Find when each chord of a CHART sounds in a RECORDING.

    The chart is a list of names, a sheet, ChordPro, or chords over lyrics.
    """
    product, settings = format_of(output, product), Settings(**model)
    if output is not None:
        check_target(output, recording, chart)

    from torchchord.io.atomic import write_whole
    from torchchord.io.labels.writers import FORMATS as WRITERS
    from torchchord.runtime.alignment import align_source

    song = align_source(settings, recording, chart, transpose)
    data = WRITERS[product](song, os.path.basename(recording)).encode()
    moved = f", moved by {song.transpose:+d} semitones" * bool(song.transpose)
    say(f"the chart fits at {song.fit:.0%}{moved}")
    if output is None:
        echo(data, nl=False)
    else:
        write_whole(output, data)
        say(f"wrote {output}")
