"""How ``listen`` shows its chords: a line for each, or a panel on a terminal."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from torchchord.chords.lead_sheet import to_lead_sheet
from torchchord.cli.terminal import echo
from torchchord.runtime.live.inlet import as_floats
from torchchord.runtime.live.listener import Change

#: Each sign's rows from the top, as octal digits whose bits are its three columns.
_ROWS = {"A": "25755", "B": "65656", "C": "34443", "D": "65556", "E": "74647", "F": "74644"}
_ROWS |= {"G": "34553", "N": "75555", "b": "44757", "a": "03553", "d": "11757", "g": "35316"}
_ROWS |= {"i": "20222", "j": "10116", "n": "06555", "o": "02552", "s": "03236", "u": "05553"}
_ROWS |= {"1": "26227", "2": "61247", "3": "61216", "4": "55711", "5": "74616", "6": "34757"}
_ROWS |= {"7": "71222", "9": "75716", "(": "12221", ")": "42224", "/": "11244", ".": "00002"}
_ROWS |= {",": "00024"}
_PIXELS = {sign: [f"{int(row):03b}" for row in rows] for sign, rows in _ROWS.items()}
_PIXELS["m"] = ["00000", "11110", "10101", "10101", "10101"]
_PIXELS["#"] = ["01010", "11111", "01010", "11111", "01010"]


def large(name: str, width: int, ink: str = "█") -> str:
    """A chord's name in letters five lines high, or as plain text if those do not fit."""
    if set(name) <= _PIXELS.keys():
        rows = ["0".join(_PIXELS[sign][row] for sign in name) for row in range(5)]
        if scale := min(2, width // len(rows[0])):
            return "\n".join(rows).replace("0", " " * scale).replace("1", ink * scale)
    return f"\n\n{name}\n\n"


#: Takes the new changes, the block that brought them, and the seconds so far.
Display = Callable[[Sequence[Change], np.ndarray, float], None]

_SHOWN, _REDRAW_SECONDS = 8, 0.1
_METER_DB, _METER_WIDTH = 60, 30


def lines(as_json: bool) -> Display:
    def show(changes: Sequence[Change], block: np.ndarray, seconds: float) -> None:
        for change in changes:
            text = f"{change.time:.3f}\t{change.label}\t{change.confidence:.2f}"
            echo(json.dumps(dataclasses.asdict(change)) if as_json else text)

    return show


def _meter(peak: float, ink: str) -> str:
    decibels = 20 * np.log10(max(peak, 1e-9))
    bar = ink * round(_METER_WIDTH * float(np.clip(1 + decibels / _METER_DB, 0, 1)))
    reading = "clipping" if peak >= 0.99 else f"{decibels:.0f} dB" if peak else "no signal"
    return f"[{bar:<{_METER_WIDTH}}] {reading}"


@contextlib.contextmanager
def panel() -> Iterator[Display]:
    """Shows the chord that sounds, the chords before it, and the input's level."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console, names = Console(file=sys.stdout), list[str]()
    ink, peak, drawn = "#" if console.options.ascii_only else "█", 0.0, 0.0

    def show(changes: Sequence[Change], block: np.ndarray, seconds: float) -> None:
        nonlocal names, peak, drawn
        names = [*names, *(to_lead_sheet(change.label) for change in changes)][-_SHOWN:]
        peak = max(peak, float(np.abs(as_floats(block)).max(initial=0)))
        if changes or not block.size or time.monotonic() - drawn > _REDRAW_SECONDS:
            text = Text(no_wrap=True, overflow="crop")
            text.append(f"\n{large(names[-1] if names else '...', console.width, ink)}\n\n", "cyan")
            text.append("".join(f"{name}  " for name in names[:-1]), "dim")
            text.append("".join(names[-1:]), "bold")
            text.append(f"\n{seconds // 60:.0f}:{int(seconds % 60):02}  {_meter(peak, ink)}")
            live.update(text, refresh=True)
            peak, drawn = 0.0, time.monotonic()

    with Live(console=console, auto_refresh=False, redirect_stderr=sys.stderr.isatty()) as live:
        yield show
