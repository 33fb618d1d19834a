"""A chord sheet as ChordPro, with its bars in grids."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from torchchord.chords.bars import Bar
from torchchord.chords.labels import UNKNOWN, parse_chord
from torchchord.chords.lead_sheet import to_lead_sheet
from torchchord.chords.respelling import opening_key
from torchchord.chords.transcription import Transcription
from torchchord.core.metre import time_signature
from torchchord.views.sheet.bars import PER_ROW, SheetRow, rows_of
from torchchord.views.sheet.text import Sheet, aligned, changes_of, clock, short_bar

#: ChordPro would read these characters as its own markup.
_PLAIN = str.maketrans("{}[]<>\\", "()()()/")
#: ChordPro's default note names lack these four.
_ENHARMONIC = {"Cb": "B", "Fb": "E", "E#": "F", "B#": "C"}


def _name(label: str) -> str:
    return re.sub("Cb|Fb|E#|B#", lambda note: _ENHARMONIC[note[0]], to_lead_sheet(label))


def _in_a_grid(label: str) -> str:
    """A star marks text that is not a chord. In a grid, ``N.C.`` needs no star."""
    return "*" * (label == UNKNOWN) + _name(label)


def _in_a_line(label: str) -> str:
    return f"[{'' if parse_chord(label) else '*'}{_name(label)}]"


def _directives(values: dict[str, object]) -> list[str]:
    return [f"{{{name}: {value}}}" for name, value in values.items() if value]


def _states(row: SheetRow, song: Transcription) -> dict[str, object]:
    signature = row.new_metre and time_signature(row.new_metre, song.beat_length)
    return {"key": row.new_key and row.new_key.symbol, "time": signature, "tempo": row.new_tempo}


def _cells(bar: Bar) -> str:
    pairs = itertools.pairwise(["", *bar.labels])
    return " ".join("." if label == before else _in_a_grid(label) for before, label in pairs)


def _grid(rows: list[SheetRow], song: Transcription, shaped: bool) -> Iterator[str]:
    """Each row has its time in the left margin, and a short bar's metre in the right margin."""
    beats = max(len(bar.labels) for row in rows for bar in row.bars)
    yield f"{{start_of_grid: 1+{PER_ROW}x{beats}+1}}" if shaped else "{start_of_grid}"
    table = [[clock(row.bars[0].start), *map(_cells, row.bars)] for row in rows]
    for row, line in zip(rows, aligned(table, " | "), strict=True):
        yield f"{line} | {short_bar(row.bars[-1], row.metre, song)}".rstrip()
    yield "{end_of_grid}"


def _body(rows: list[SheetRow], song: Transcription) -> Iterator[str]:
    # A grid that states no shape keeps the previous grid's shape, which at first is 4 beats a bar.
    shaped = any(row.metre != 4 or len(bar.labels) > 4 for row in rows for bar in row.bars)
    sections = itertools.accumulate(any(row[2:]) for row in rows)
    for (_, counted), group in itertools.groupby(
        rows, lambda r: (next(sections), r.bars[0].counted)
    ):
        own = list(group)
        if changes := changes_of(own[0], song, first=own[0] is rows[0]):
            yield from _directives(_states(own[0], song) | {"comment": changes})
        if counted:
            yield from _grid(own, song, shaped)
            continue
        for row in own:
            yield "    ".join(_in_a_line(bar.labels[0]) + clock(bar.start, 1) for bar in row.bars)


def chordpro(sheet: Sheet) -> bytes:
    shapes = sheet.shapes
    rows = rows_of(shapes)
    key = opening_key(shapes)  # ChordPro's key is that of the shapes, whatever the capo
    head: dict[str, object] = {"title": sheet.title.translate(_PLAIN)}
    head |= {"artist": sheet.artist.translate(_PLAIN)} | (_states(rows[0], shapes) if rows else {})
    head |= {"key": key and key.symbol, "capo": sheet.capo}
    head |= {"comment": shapes.tuning and f"A = {shapes.tuning:.0f} Hz"}
    return "\n".join([*_directives(head), "", *_body(rows, shapes), ""]).encode()
