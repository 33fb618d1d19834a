from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import click

from torchchord.cli import flags
from torchchord.cli.terminal import echo, printable, say
from torchchord.core.errors import UsageError

if TYPE_CHECKING:
    from torchchord.core.transcription import Transcription
    from torchchord.views.sheet.text import Sheet

_FORMATS = ("text", "chordpro", "midi")
_SUFFIXES = {"txt": "text", "mid": "midi", "midi": "midi"}
_SUFFIXES |= dict.fromkeys(("cho", "chordpro", "chopro", "crd", "pro"), "chordpro")

player_flags = flags.together(
    click.argument("path", type=click.Path(exists=True, dir_okay=False, readable=False)),
    click.option(
        "--labels",
        type=click.Path(exists=True, dir_okay=False, readable=False),
        help="Show this label file's chords on the recording's bars.",
    ),
    click.option(
        "--beats",
        type=click.Path(exists=True, dir_okay=False, readable=False),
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


def check_target(output: str, *inputs: str | None) -> None:
    from torchchord.io.atomic import check_output

    if os.path.exists(output) and any(p and os.path.samefile(p, output) for p in inputs):
        raise UsageError(f"{output} is an input and would be overwritten; choose another output")
    check_output(output)


def _format(output: str | None, chosen: str | None) -> str:
    if output is None:
        if chosen == "midi":
            raise UsageError("a MIDI file needs -o FILE")
        return chosen or "text"
    named = _SUFFIXES.get(os.path.splitext(output)[1][1:].lower())
    if named and chosen not in (None, named):
        raise UsageError(f"{output} is no {chosen} file; its suffix picks the format")
    if format := named or chosen:
        return format
    raise UsageError(f"{output}: end the name in .txt, .cho or .mid, or give --format")


@click.command("sheet")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, readable=False),
    help="Write a .txt, .cho (ChordPro) or .mid file.",
)
@click.option("--format", type=click.Choice(_FORMATS), help="[default: text]")
@player_flags
def command(
    path: str,
    output: str | None,
    format: str | None,
    labels: str | None,
    beats: str | None,
    capo: int,
    transpose: int,
    **model: Any,
) -> None:
    """Print a chord sheet of a recording, or of a label file."""
    format, settings = (
        _format(output, format),
        flags.settings_from(**flags.on_beats_and_key(model, beats, None)),
    )
    if output is not None:
        check_target(output, path, labels, beats)

    from torchchord.io.atomic import write_whole
    from torchchord.io.kinds import is_labels
    from torchchord.views.sheet.chordpro import chordpro
    from torchchord.views.sheet.hearing import hear, read_song
    from torchchord.views.sheet.midi import midi_file
    from torchchord.views.sheet.text import plain_text

    if is_labels(path) and labels is not None:
        raise UsageError(f"--labels goes with a recording, and {path} is a label file itself")
    song = (
        read_song(settings, path, beats)
        if is_labels(path)
        else hear(settings, path, labels, beats).song
    )
    write = {"text": plain_text, "chordpro": chordpro, "midi": midi_file}[format]
    data = write(sheet_of(path, song, transpose, capo))
    if output is None:
        echo(data.decode(), nl=False)
    else:
        write_whole(output, data)
        say(f"wrote {output}")
