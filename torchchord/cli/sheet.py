from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, printable, say
from torchchord.core.errors import UsageError

if TYPE_CHECKING:
    from torchchord.chords.transcription import Transcription
    from torchchord.runtime.settings import Settings
    from torchchord.views.sheet.text import Sheet

_FORMATS = {".txt": "text", ".mid": "midi", ".midi": "midi"}
_FORMATS |= dict.fromkeys((".cho", ".chordpro", ".chopro", ".crd", ".pro"), "chordpro")


def _file_or_auto(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
    """Beats are found in any case, so ``auto`` is the same as no flag."""
    return None if value in (None, "auto") else flags.FILE(value, parameter, context)


player_flags = flags.together(
    click.argument("path", type=flags.FILE),
    click.option(
        "--labels",
        type=flags.FILE,
        help="Show this label file's chords on the recording's bars.",
    ),
    click.option(
        "--beats",
        callback=_file_or_auto,
        metavar="FILE|auto",
        help="Take these beats, and their places in the bar if the file has them.",
    ),
    flags.overrides,
    click.option(
        "--capo",
        type=click.IntRange(0, 11),
        default=0,
        metavar="N",
        help="Name the shapes to play with a capo on this fret.",
    ),
    flags.transpose,
    click.option(
        "--inversions/--no-inversions",
        default=True,
        help="Name the bass, as in G/B.  [default: on]",
    ),
    flags.model,
)


def sheet_of(path: str, song: Transcription, transpose: int, capo: int) -> Sheet:
    from torchchord.io.audio.containers import title_and_artist
    from torchchord.views.sheet.text import Sheet

    title, artist = map(printable, title_and_artist(path))
    return Sheet(title or printable(os.path.basename(path)), song, transpose, capo, artist)


def player_settings(path: str, beats: str | None, arguments: dict[str, Any]) -> Settings:
    """Build a run's settings from the ``player_flags`` that affect recognition."""
    request = flags.request_from(arguments, beats=beats)
    return flags.choose_numba(flags.settings_from(request, **arguments), [path])


@click.command("sheet")
@click.option(
    "-o",
    "--output",
    type=flags.OUTPUT_FILE,
    help="Write a .txt, .cho (ChordPro) or .mid file.",
)
@click.option("--format", type=click.Choice(["text", "chordpro", "midi"]), help="[default: text]")
@click.option("--numerals", is_flag=True, help="Write Roman numerals in the local key.")
@player_flags
def command(
    path: str,
    output: str | None,
    format: str | None,
    numerals: bool,
    labels: str | None,
    beats: str | None,
    capo: int,
    transpose: int,
    **model: Any,
) -> None:
    """Print a chord sheet of a recording, or of a label file."""
    format = flags.format_of(output, format, _FORMATS)
    if format == "midi" and output is None:
        raise UsageError("a MIDI file needs -o FILE")
    if numerals and format != "text":
        raise UsageError(f"--numerals is for a sheet in plain text, not for {format}")
    settings = player_settings(path, beats, model)
    if output is not None:
        flags.check_target(output)

    from torchchord.io.atomic import write_whole
    from torchchord.io.kinds import is_labels
    from torchchord.io.labels.annotations import holds_labels
    from torchchord.views.sheet.chordpro import chordpro
    from torchchord.views.sheet.hearing import hear, read_song
    from torchchord.views.sheet.midi import midi_file
    from torchchord.views.sheet.text import plain_text

    if is_labels(path) and labels is not None:
        raise UsageError(f"--labels goes with a recording, and {path} is a label file itself")
    song = (
        read_song(settings.request, path, beats)
        if is_labels(path)
        else hear(settings, path, labels, beats).song
    )
    sheet = sheet_of(path, song, transpose, capo)
    write = {"text": plain_text, "chordpro": chordpro, "midi": midi_file}[format]
    data = plain_text(sheet, "roman") if numerals else write(sheet)
    if output is None:
        echo(data.decode(), nl=False)
    elif os.path.isfile(output) and holds_labels(output):
        flags.write_label_file(output, data, path)
    else:
        write_whole(output, data)
        say(f"wrote {output}")
