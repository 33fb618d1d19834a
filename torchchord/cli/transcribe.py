from __future__ import annotations

import os
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.batch_run import run_command, run_flags
from torchchord.cli.terminal import say
from torchchord.core.errors import UsageError
from torchchord.core.options import SPELLINGS

FORMATS = ("lab", "csv", "json", "jams")


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def format_of(output_file: str | None, product: str | None) -> str:
    """The format that ``--output-file`` and ``--format`` ask for between them."""
    if output_file is None:
        return product or "lab"
    named = _suffix(output_file)
    if named not in FORMATS and product is None:
        suffixes = ", ".join(f".{name}" for name in FORMATS)
        raise UsageError(f"{output_file}: end the name in one of {suffixes}, or give --format")
    if named in FORMATS and product not in (None, named):
        raise UsageError(f"{output_file} is no {product} file; its suffix picks the format")
    return product or named


@click.command("transcribe")
@click.option("-o", "--output", metavar="DIR", help="Mirror the inputs' tree under this folder.")
@click.option(
    "--output-file",
    type=click.Path(dir_okay=False, readable=False),
    help="Write one input's chords here. The suffix picks the format.",
)
@click.option(
    "--table",
    "table_file",
    type=click.Path(dir_okay=False, readable=False),
    help="Write a row for each recording to this .parquet or .jsonl file.",
)
@click.option("--format", "product", type=click.Choice(FORMATS), help="[default: lab]")
@click.option("--inversions", is_flag=True, help="Add the bass note to each chord.")
@click.option(
    "--spelling",
    type=click.Choice(SPELLINGS),
    default="fixed",
    help="'key' spells chords for the key around them: Db in A flat, C# in A.",
)
@flags.transpose
@flags.overrides
@run_flags
def command(
    output: str | None, output_file: str | None, product: str | None, **arguments: Any
) -> None:
    """Label the chords of files, folders, and tar, zip or Parquet archives.

    One file with no -o prints its chords. The PATH - is a tar archive on standard input.
    """
    if output and _suffix(output) in (*FORMATS, "txt", "tsv") and not os.path.isdir(output):
        say(f"note: -o names a folder; for a file of that name, use --output-file {output}")
    if product and arguments["table_file"] and not (output or output_file):
        raise UsageError("--format is for -o DIR; a table's suffix picks its format")
    product = format_of(output_file, product)
    run_command(output=output, output_file=output_file, product=product, **arguments)
