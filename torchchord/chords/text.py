"""A song's chords as text: lead-sheet names or Roman numerals, by bar or by change."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace

from torchchord.chords.bars import Bar, bars_of, has_bars
from torchchord.chords.keys import Key, is_minor
from torchchord.chords.labels import DEGREES, NO_CHORD, parse_chord
from torchchord.chords.lead_sheet import split_label, suffix_of, to_lead_sheet
from torchchord.chords.respelling import local_keys, opening_key, respelled
from torchchord.chords.spelling import to_harte
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import UsageError

#: Degrees count along the tonic's major scale in either mode, as is usual for popular music.
_NUMERALS = "I bII II bIII III IV bV V bVI VI bVII VII".split()
#: A diminished chord leads upwards, so its root is a raised degree.
_RAISED = "I #I II #II III IV #IV V #V VI #VI VII".split()
_SIGNS = {"m7b5": "ø7", "dim": "°", "aug": "+", "m": "", "maj": "maj"}


def to_numeral(label: str, key: Key) -> str:
    """In C major, ``A:min7`` is ``vi7``. A bass is a degree of the key: ``G:maj/3`` is ``V/7``."""
    if (chord := parse_chord(label)) is None:
        return to_lead_sheet(label)
    step, suffix = (chord.root - key.tonic) % 12, suffix_of(split_label(label)[1])
    numeral = (_RAISED if suffix.startswith(("dim", "m7b5")) else _NUMERALS)[step]
    suffix = re.sub("^(m7b5|dim|aug|maj|m)", lambda found: _SIGNS[found[0]], suffix)
    bass = f"/{DEGREES[(step + chord.bass) % 12]}" if chord.bass else ""
    return (numeral.lower() if is_minor(chord) else numeral) + suffix + bass


def written(song: Transcription, style: str) -> Transcription:
    """The song with a lead-sheet name or a numeral in place of each label.

    ``N`` is kept as it is, because ``bars_of`` looks for it.
    """
    song = respelled(replace(song, labels=[*map(to_harte, song.labels)]), "key", 0)
    if style == "names" or not song.chord_share:
        names = map(to_lead_sheet, song.labels)
    elif home := opening_key(song):
        names = map(to_numeral, song.labels, local_keys(song, home))
    else:
        raise UsageError("numerals need a key; give one with dataclasses.replace(song, key=...)")
    return replace(song, labels=[NO_CHORD if name == "N.C." else name for name in names])


def _runs(names: list[str]) -> list[tuple[str, int]]:
    groups = itertools.groupby(names)
    return [("N.C." if name == NO_CHORD else name, len(list(run))) for name, run in groups]


def bar_text(bar: Bar, between: str = " ") -> str:
    """A bar of a ``written`` song. If its chords differ in length, a dot marks each extra beat."""
    runs = _runs(bar.labels)
    if len({beats for _, beats in runs}) == 1:
        return between.join(name for name, _ in runs)
    return " ".join(name + " ." * (beats - 1) for name, beats in runs)


def _changes(names: list[str]) -> str:
    return " ".join(name for name, _ in _runs(names))


def to_text(song: Transcription, style: str, by: str) -> str:
    if style not in ("names", "roman"):
        raise UsageError(f"style must be 'names' or 'roman', not {style!r}")
    if by not in ("bar", "change"):
        raise UsageError(f"by must be 'bar' or 'change', not {by!r}")
    if by == "bar" and song.beats is None:
        raise UsageError("bars need beats; transcribe with --beats auto, or beats='auto'")
    song = written(song, style)
    if by == "change" or not has_bars(song):
        return _changes(song.labels).removeprefix("N.C.").removesuffix("N.C.").strip()
    cells: list[str] = []
    for counted, group in itertools.groupby(bars_of(song), lambda bar: bar.counted):
        bars = list(group)
        cells += map(bar_text, bars) if counted else [_changes([bar.labels[0] for bar in bars])]
    return " | ".join(cells)
