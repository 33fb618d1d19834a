from __future__ import annotations

import os
import sys
import webbrowser
from pathlib import Path
from typing import Any

import click

from torchchord.cli import flags
from torchchord.cli.sheet import player_flags, player_settings, sheet_of
from torchchord.cli.terminal import say
from torchchord.core.errors import UsageError, bad_file
from torchchord.core.limits import MAX_PAGE_HOURS


def _at_a_desktop() -> bool:
    """Whether the user has a desktop. If not, a browser would open in the terminal or remotely."""
    local = sys.platform in ("darwin", "win32") and "SSH_CONNECTION" not in os.environ
    shown = local or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(shown) and sys.stderr.isatty()


@click.command("page")
@click.option(
    "-o",
    "--output",
    type=flags.OUTPUT_FILE,
    help="[default: the recording's name with .html, in this folder]",
)
@click.option(
    "--open/--no-open",
    "show",
    default=None,
    help="Show the page in a browser.  [default: at a desktop's terminal]",
)
@player_flags
def command(
    path: str,
    output: str | None,
    show: bool | None,
    labels: str | None,
    beats: str | None,
    capo: int,
    transpose: int,
    **model: Any,
) -> None:
    """Make a web page that plays a recording along its chords."""
    from torchchord.io.audio.containers import confirmed_seconds
    from torchchord.io.kinds import is_labels

    settings = player_settings(path, beats, model)
    is_named, output = bool(output), output or f"{Path(path).stem}.html"
    if settings.source != "audio" or is_labels(path):
        raise UsageError("a page needs the recording; a label file goes with it as --labels FILE")
    if not output.lower().endswith((".html", ".htm")):
        raise UsageError(f"{output}: end the name in .html, or no browser will show it")
    flags.check_target(output)
    if (confirmed_seconds(path) or 0) > MAX_PAGE_HOURS * 3600:
        raise bad_file(path, f"longer than the limit of {MAX_PAGE_HOURS} hours for a page")

    from torchchord.io.atomic import write_whole
    from torchchord.io.audio.playable import playable
    from torchchord.io.stored.manifest import Manifest
    from torchchord.views.sheet.hearing import hear
    from torchchord.views.sheet.page import web_page

    heard = hear(settings, path, labels, beats)
    sheet = sheet_of(path, heard.song, transpose, capo)
    sound = playable(path, heard.song.duration, whole=heard.whole)
    page = web_page(sheet, Path(path).stem, heard.others, sound)
    if is_named:
        write_whole(output, page)
    elif note := Manifest(os.curdir).output(output).write(output, page):
        say(f"warning: {note}")
    say(f"wrote {output}")
    if _at_a_desktop() if show is None else show:
        webbrowser.open(Path(output).resolve().as_uri())
