"""What reaches the terminal: results on standard output, all else on standard error."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TextIO

import click

from torchchord.core.errors import OutputError


def printable(text: str) -> str:
    """Control characters in a file's name must not move the cursor or start a new line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Print to standard error. A failure to print is ignored, so that the work goes on."""
    if sys.stderr is not None:
        try:
            print(printable(message), file=sys.stderr, flush=True)
        except OSError:
            discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Redirect a failed stream to nowhere, or Python would try to flush it again as it exits."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def echo(result: str | bytes = "", *, nl: bool = True) -> None:
    """Print to standard output. If the reader of a pipe has left, click ends without an error."""
    if sys.stdout is None:
        raise OutputError("cannot write standard output: it is closed")
    try:
        click.echo(result, nl=nl)
    except BrokenPipeError:
        raise
    except OSError as error:
        discard(sys.stdout)
        raise OutputError(f"cannot write standard output: {error.strerror}") from None


def print_json(document: object) -> None:
    echo(json.dumps(document, indent=1, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """The first ``left`` columns are text, the others numbers. No cell is ever cut short."""
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for index, row in enumerate(cells):
        padded = [
            c.ljust(w) if i < left else c.rjust(w)
            for i, (c, w) in enumerate(zip(row, widths, strict=True))
        ]
        line = "  ".join(padded).rstrip()
        echo(line if index else click.style(line, bold=True))


@contextlib.contextmanager
def progress_bar(*, lines: bool = False) -> Iterator[Callable[[str, int, int | None], None]]:
    """Gives a function of the stage, the amount done and the total, if that is known.

    Without a terminal it prints nothing, unless ``lines`` asks for a line at each new stage.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        name = functools.cache(say)
        yield lambda stage, done, total: name(stage) if lines else None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )
