"""A chord sheet, as plain text and as ChordPro."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torchchord.chords.keys import parse_key
from torchchord.chords.labels import parse_chord
from torchchord.chords.lead_sheet import to_lead_sheet
from torchchord.music.spelling import respelled
from torchchord.sheet.bars import bars_of, has_bars
from torchchord.transcription import Transcription

_PER_LINE = 4
#: These would start or end something of ChordPro's own.
_PLAIN = str.maketrans("{}[]<>\\", "()()()/")


@dataclass(frozen=True)
class Sheet:
    """A song as it was recorded, and how its player wants it."""

    title: str
    song: Transcription
    transpose: int = 0
    capo: int = 0

    @property
    def sounding(self) -> Transcription:
        return respelled(self.song, "key", self.transpose)

    @property
    def shapes(self) -> Transcription:
        """What is played above the capo."""
        return respelled(self.song, "key", self.transpose - self.capo)


def clock(seconds: float, decimals: int = 0) -> str:
    minutes, rest = divmod(int(seconds * 10**decimals + 1e-3), 60 * 10**decimals)
    return f"{minutes}:{rest / 10**decimals:0{2 + decimals + bool(decimals)}.{decimals}f}"


def facts(song: Transcription) -> list[str]:
    """Metre, tempo and tuning, as far as they are known."""
    pulse = [] if song.beats is None else ["no steady beat"]
    if has_bars(song):
        pulse = [f"{song.metre}/4", f"{song.tempo:.0f} BPM"]
    return pulse + ([] if song.tuning is None else [f"A = {song.tuning:.0f} Hz"])


def bar_text(labels: list[str], name: Callable[[str], str]) -> str:
    """Chords that share a bar equally stand alone. Otherwise a dot holds one for a beat more."""
    runs = [(label, len(list(beats))) for label, beats in itertools.groupby(labels)]
    if len({beats for _, beats in runs}) == 1:
        return "  ".join(name(label) for label, _ in runs)
    return " ".join(name(label) + " ." * (beats - 1) for label, beats in runs)


def _lines(song: Transcription, name: Callable[[str], str]) -> Iterator[str]:
    if has_bars(song):
        bars, pickups = bars_of(song)
        rows = [bars[:pickups]] * pickups
        rows += [bars[at : at + _PER_LINE] for at in range(pickups, len(bars), _PER_LINE)]
        table = [[clock(r[0].start), *(bar_text(b.labels, name) for b in r)] for r in rows]
        between, end = " | ", " |"
    else:
        cells = [f"{clock(start, 1)} {name(label)}" for start, _, label in song]
        table = [cells[at : at + _PER_LINE] for at in range(0, len(cells), _PER_LINE)]
        between, end = "    ", ""
    widths = [max(map(len, column)) for column in itertools.zip_longest(*table, fillvalue="")]
    for row in table:
        yield (between.join(map(str.ljust, row, widths)) + end).rstrip()


def plain_text(sheet: Sheet) -> bytes:
    shapes = sheet.shapes
    about = [f"Key {sheet.sounding.key}"] if shapes.key else []
    about += facts(shapes)
    if sheet.capo:
        about.append(f"capo {sheet.capo}" + (f" (shapes of {shapes.key})" if shapes.key else ""))
    head = [sheet.title, ", ".join(about)] if about else [sheet.title]
    return "\n".join([*head, "", *_lines(shapes, to_lead_sheet), ""]).encode()


def _bracketed(label: str) -> str:
    # A star marks what is no chord, and so is not transposed.
    return f"[{'' if parse_chord(label) else '*'}{to_lead_sheet(label)}]"


def chordpro(sheet: Sheet) -> bytes:
    shapes = sheet.shapes
    key = parse_key(shapes.key)  # ChordPro's key is that of the shapes, whatever the capo
    directives = {
        "title": sheet.title.translate(_PLAIN),
        "key": key and key.symbol,
        "time": shapes.metre and f"{shapes.metre}/4",
        "tempo": shapes.metre and shapes.tempo and round(shapes.tempo),
        "capo": sheet.capo,
        "comment": shapes.tuning and f"A = {shapes.tuning:.0f} Hz",
    }
    head = [f"{{{name}: {value}}}" for name, value in directives.items() if value]
    return "\n".join([*head, "", *_lines(shapes, _bracketed), ""]).encode()
