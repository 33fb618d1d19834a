from __future__ import annotations

from typing import Any

import click

from torchchord.cli.batch_run import run_command, run_flags


@click.command("transcribe")
@click.option("-o", "--output", metavar="DIR", help="Mirror the inputs' tree under this folder.")
@click.option(
    "--format", "product", type=click.Choice(["lab", "csv", "json", "jams"]), default="lab"
)
@click.option("--inversions", is_flag=True, help="Add the bass note to each chord.")
@run_flags
def command(**arguments: Any) -> None:
    """Label the chords of files and folders.

    One file with no -o prints its chords.
    """
    run_command(**arguments)
