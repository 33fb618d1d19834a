from __future__ import annotations

import os
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, say
from torchchord.model.building import ModelSettings
from torchchord.runtime.settings import Settings


def _semitones_or_auto(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    return value if value in (None, "auto") else click.IntRange(-11, 11)(value, parameter, context)


@click.command("align")
@click.argument("recording", type=flags.FILE)
@click.argument("chart", type=flags.FILE)
@click.option(
    "-o",
    "--output",
    type=flags.OUTPUT_FILE,
    help="Write the chords to this file. The suffix picks the format.",
)
@flags.label_format
@click.option(
    "--transpose",
    callback=_semitones_or_auto,
    metavar="N|auto",
    help="The recording lies N semitones above the chart, as with a capo. 'auto' finds N.  "
    "[default: 0, unless another key fits clearly better]",
)
@flags.tuning
@flags.weights
@flags.device
def command(
    recording: str,
    chart: str,
    output: str | None,
    format: str | None,
    transpose: int | str | None,
    tuning: float | None,
    weights: str | None,
    device: str,
) -> None:
    """Find when each chord of a CHART sounds in a RECORDING.

    The chart is a list of names, a sheet, ChordPro, or chords over lyrics.
    """
    format = flags.format_of(output, format, flags.LABEL_FORMATS)
    if output is not None:
        flags.check_target(output)

    from torchchord.io.labels.writers import FORMATS
    from torchchord.runtime.alignment import POOR_FIT, align_source, as_chart

    read = as_chart(chart)
    say(f"read {len(read.labels)} chords, with {f'capo {read.capo}' if read.capo else 'no capo'}")
    settings = Settings(ModelSettings(weights=weights, tuning=tuning), device=device)
    song = align_source(flags.choose_numba(settings, [recording]), recording, read, transpose)
    data = FORMATS[format](song, os.path.basename(recording)).encode()
    moved = f", moved by {song.transpose:+d} semitones" * bool(song.transpose)
    say(f"the chart fits at {song.fit:.0%}{moved}")
    if output is None:
        echo(data, nl=False)
    else:
        flags.write_label_file(output, data, recording)
    click.get_current_context().exit(int(song.fit < POOR_FIT))
