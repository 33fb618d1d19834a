"""What the columns of a table hold, by their names."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from torchchord.core.errors import UsageError

_EDGES = {
    "end": {"end", "offset", "stop", "to", "until"},
    "duration": {"duration", "dur", "length"},
    "start": {"start", "onset", "begin", "beginning", "from"},
}
_TIME = {"time", "times", "timestamp", "timestamps", "t"}
#: Seconds per unit.
_UNITS = dict.fromkeys(("s", "sec", "secs", "second", "seconds", "ss"), 1.0)
_UNITS |= dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3)
#: Words that say nothing more about a column of times.
_FILLERS = {"in", "at", "of", "stamp", "chord", "segment", "h", "hh", "m", "mm"}
#: Units whose length in seconds the table does not state.
_COUNTS = re.compile(r"(beat|downbeat|bar|measure|frame|sample|tick|quarter|position)s?")
_CHORD = {"chord", "chords", "harmony", "harte"}
_LABEL = {"label", "labels", "shorthand"}
_TEXT = {"value", "name", "symbol", "text", "annotation"}
#: A column with such a word may hold note names, but not the whole chord.
_NO_CHORD = {"root", "quality", "type", "bass", "inversion", "key", "tonic", "note", "section"}


class Column(NamedTuple):
    #: start, end, duration, label, confidence, count or part. It is empty for an unknown name.
    role: str = ""
    #: Among columns of one role, the highest rank is read. Times in an unknown unit have rank 0.
    rank: float = 0
    #: Seconds per unit, if the name states a unit.
    scale: float | None = None


@functools.lru_cache(maxsize=256)
def column_named(name: str) -> Column:
    """Every word counts: ``start_beat`` holds no seconds, and ``key_label`` no chord."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]|time)|(?<=start)|(?<=onset)|(?<=^end)", " ", name)
    words = re.findall(r"[^\W\d_]+|\d+", spaced.lower())
    found = set(words)
    edge = next((role for role, names in _EDGES.items() if found & names), None)
    if edge or (found & _TIME and name[1:2] not in tuple("0123456789")):
        return _time_column(words, edge)
    if "confidence" in found:
        return Column("confidence", 1 / len(words))
    if found & _NO_CHORD:
        return Column("part")
    if found & _CHORD:
        return Column("label", 4 if found <= _CHORD | _LABEL | _TEXT else 2)
    if found & _UNITS.keys():
        return _time_column(words, None)
    if found and found <= _LABEL | _TEXT:
        return Column("label", 2 if found & _LABEL else 1)
    return Column("count" if any(map(_COUNTS.fullmatch, words)) else "")


def _time_column(words: list[str], edge: str | None) -> Column:
    """A word before the time qualifies it (``beat_time``). A word after it is its unit."""
    known = _TIME | _UNITS.keys() | _EDGES.get(edge or "", set())
    first = next(index for index, word in enumerate(words) if word in known)
    before, after = (set(part) - known - _FILLERS for part in (words[:first], words[first:]))
    scale = next((_UNITS[word] for word in words if word in _UNITS), None)
    clarity = {1.0: 2.0, 1e-3: 1.5, None: float(bool(_TIME & set(words)))}[scale]
    if after or (not clarity and any(map(_COUNTS.fullmatch, before))):
        return Column(edge or "start")
    return Column(edge or "start", 2 * bool(edge) + clarity - 0.25 * bool(before), scale)


def choose_columns(names: list[str], *, chords: bool) -> dict[str, int]:
    """The index of the column for each role. A tie or an unknown unit is a ``UsageError``."""
    columns, chosen = [column_named(name) for name in names], dict[str, int]()
    if not any(column.role == "start" for column in columns):
        raise UsageError("no column holds a start in seconds; name one 'start'")
    for role in ("start", "end", "duration", "label", "confidence"):
        ranks = {index: own.rank for index, own in enumerate(columns) if own.role == role}
        if not ranks or (role == "duration" and "end" in chosen):
            continue
        best, *rivals = [index for index, rank in ranks.items() if rank == max(ranks.values())]
        start = columns[chosen.get("start", best)]
        if role in _EDGES and not (ranks[best] and (columns[best].scale or start.scale != 1e-3)):
            if not ranks[best] and start.rank not in (0, 2):
                continue  # such as a length in bars, beside a start that is plainly a time
            remedy = f"if it is seconds, call it '{role}_seconds'"
            raise UsageError(f"the unit of the column {names[best][:40]!r} is unknown; {remedy}")
        if rivals and (role in _EDGES or (role == "label" and chords)):
            both = f"{names[best][:40]!r} and {names[rivals[0]][:40]!r}"
            raise UsageError(f"the columns {both} could both be the {role}; rename one")
        chosen[role] = best
    unknown = [index for index, name in enumerate(names) if name and not columns[index].role]
    if "label" not in chosen and len(unknown) == 1:
        chosen["label"] = unknown[0]
    if chords and "label" not in chosen:
        raise UsageError("no column holds the whole chord; add one called 'chord'")
    return chosen
