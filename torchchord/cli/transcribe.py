from __future__ import annotations

from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.batch_run import run_command, run_flags
from torchchord.core.errors import UsageError
from torchchord.core.options import SPELLINGS


def _kept_columns(context: click.Context, parameter: click.Parameter, value: Any) -> dict[str, str]:
    """Parses ``--keep`` into a dict from each column's name to the field that it copies."""
    if not value:
        return {}
    from torchchord.io.stored.table import OUR_COLUMNS

    kept: dict[str, str] = {}
    for entry in ",".join(value).split(","):
        column, equals, field = map(str.strip, entry.partition("="))
        if not column or (equals and not field):
            raise click.BadParameter(f"{entry!r} is neither FIELD nor COLUMN=FIELD")
        # Case is ignored, because DuckDB ignores it in the names of columns.
        if column.lower() in (*OUR_COLUMNS, *map(str.lower, kept)):
            hint = f"source_{column}={field or column}"
            raise click.BadParameter(f"the table has a column {column} already; write {hint}")
        kept[column] = field or column
    return kept


@click.command("transcribe")
@click.option(
    "-o",
    "--output",
    metavar="DIR|FILE",
    help="Mirror the inputs' tree under this folder. A name such as song.json is one input's file.",
)
@click.option(
    "--output-file",
    type=flags.OUTPUT_FILE,
    help="Write one input's chords here. The suffix picks the format.",
)
@click.option(
    "--table",
    "table_file",
    type=flags.OUTPUT_FILE,
    help="Write a row for each recording to this .parquet or .jsonl file.",
)
@click.option(
    "--keep",
    multiple=True,
    callback=_kept_columns,
    metavar="FIELD,...",
    help="Copy these fields of each sample into the table. COLUMN=FIELD renames one.",
)
@flags.label_format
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
    output: str | None, output_file: str | None, format: str | None, **arguments: Any
) -> None:
    """Label the chords of files, folders, and tar, zip, Parquet or Arrow archives.

    One file with no -o prints its chords. The PATH - is a tar archive on standard input.
    """
    if output_file is None:
        output, output_file = flags.folder_or_file(output, (*flags.LABEL_FORMATS, ".txt", ".tsv"))
    if format and arguments["table_file"] and not (output or output_file):
        raise UsageError("--format is for -o DIR; a table's suffix picks its format")
    if arguments["keep"] and not arguments["table_file"]:
        raise UsageError("--keep copies fields into a table, so it needs --table FILE")
    request = flags.request_from(
        arguments,
        beats=arguments["beats"],
        segments=arguments["segments"],
        spelling=arguments.pop("spelling"),
        transpose=arguments.pop("transpose"),
        format=flags.format_of(output_file, format, flags.LABEL_FORMATS),
        returns=arguments["table_file"] is not None,
    )
    run_command(request, output=output, output_file=output_file, **arguments)
