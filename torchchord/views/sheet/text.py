"""A chord sheet as plain text."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from torchchord.chords.bars import Bar, has_bars
from torchchord.chords.respelling import opening_key, respelled
from torchchord.chords.text import bar_text, written
from torchchord.chords.transcription import Transcription
from torchchord.core.metre import time_signature
from torchchord.model.keys import with_keys
from torchchord.views.sheet.bars import SheetRow, rows_of


@dataclass(frozen=True)
class Sheet:
    """A song as it was recorded, with the transposition and capo that the player wants."""

    title: str
    song: Transcription
    transpose: int = 0
    capo: int = 0
    artist: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "song", with_keys(self.song))

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.artist})" if self.artist else self.title

    @property
    def sounding(self) -> Transcription:
        return respelled(self.song, "key", self.transpose)

    @property
    def shapes(self) -> Transcription:
        """The chord shapes that are played above the capo."""
        return respelled(self.song, "key", self.transpose - self.capo)


def clock(seconds: float, decimals: int = 0) -> str:
    minutes, rest = divmod(int(seconds * 10**decimals + 1e-3), 60 * 10**decimals)
    return f"{minutes}:{rest / 10**decimals:0{2 + decimals + bool(decimals)}.{decimals}f}"


def _facts(song: Transcription, rows: list[SheetRow]) -> list[str]:
    """The song's opening metre and tempo, and its tuning, as far as they are known."""
    pulse = [] if song.beats is None else ["no steady beat"]
    if has_bars(song) and rows:
        pulse = [time_signature(rows[0].metre, song.beat_length), f"{rows[0].new_tempo} BPM"]
    return pulse + ([] if song.tuning is None else [f"A = {song.tuning:.0f} Hz"])


def changes_of(row: SheetRow, song: Transcription, *, first: bool) -> str:
    """What changes as a row starts. The first row's metre and tempo stand in the heading."""
    changes = [f"Key {row.new_key}"] * bool(row.new_key)
    if not first:
        changes += [time_signature(row.metre, song.beat_length)] * bool(row.new_metre)
        changes += [f"{row.new_tempo} BPM"] * bool(row.new_tempo)
    return ", ".join(changes)


def short_bar(bar: Bar, metre: int, song: Transcription) -> str:
    """The time signature of a bar of unusual length, unless the recording just ends there."""
    is_odd = bar.counted and len(bar.labels) != metre and bar.end < song.duration - 0.5
    return f"({time_signature(len(bar.labels), song.beat_length)})" if is_odd else ""


def aligned(table: list[list[str]], between: str) -> list[str]:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*table, fillvalue="")]
    return [between.join(map(str.ljust, row, widths)) for row in table]


def _lines(song: Transcription, rows: list[SheetRow]) -> Iterator[str]:
    counted, timed = [], []
    for row in rows:
        if row.bars[0].counted:
            bars = (f"{short_bar(b, row.metre, song)} {bar_text(b, '  ')}" for b in row.bars)
            counted.append([clock(row.bars[0].start), *map(str.lstrip, bars)])
        else:
            timed.append([f"{clock(bar.start, 1)} {bar_text(bar)}" for bar in row.bars])
    in_bars, by_time = iter(aligned(counted, " | ")), iter(aligned(timed, "    "))
    for row in rows:
        if changes := changes_of(row, song, first=row is rows[0]):
            yield f"({changes})"
        yield f"{next(in_bars)} |" if row.bars[0].counted else next(by_time).rstrip()


def plain_text(sheet: Sheet, style: str = "names") -> bytes:
    shapes = sheet.shapes
    rows = rows_of(written(shapes, style))
    key = opening_key(shapes)
    about = [f"Key {opening_key(sheet.sounding)}"] if key else []
    about += _facts(shapes, rows)
    if sheet.capo:
        about.append(f"capo {sheet.capo}" + (f" (shapes of {key})" if key else ""))
    head = [sheet.heading, ", ".join(about)] if about else [sheet.heading]
    return "\n".join([*head, "", *_lines(shapes, rows), ""]).encode()
