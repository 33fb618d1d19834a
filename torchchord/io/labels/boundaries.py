"""Reading beats and chord boundaries."""

from __future__ import annotations

import itertools
import re
from typing import Literal, NamedTuple

import numpy as np

from torchchord.core.errors import UsageError, bad_file, warn_of
from torchchord.io.labels.documents import read_document
from torchchord.io.labels.records import DRAGGED, SLACK, Entry, read_entries
from torchchord.io.paths import StrPath
from torchchord.io.text import number, read_text

_KINDS = {"segments": ("chord", "segment", "beat"), "beats": ("beat", "chord", "segment")}
_SAME_TIME = 1e-4
#: Words that say whether a beat starts a bar. ``db``, ``b`` and ``bR`` are from the ASAP data set.
_MARKS = {"db": 1, "downbeat": 1, "true": 1, "b": 0, "br": 0, "beat": 0, "false": 0, "": 0}


class Cuts(NamedTuple):
    times: np.ndarray
    #: The times that start a bar, if the times are beats and their file marks the bars.
    bars: np.ndarray | None = None
    beat_length: float = 1.0


def read_boundaries(
    path: StrPath, *, unit: Literal["beats", "segments"] = "segments"
) -> np.ndarray:
    """Rising times in seconds, from a file of beats or of segments.

    A row is a time and optionally its place in the bar, or a start, an end and any label. JSON,
    JAMS and Sonic Visualiser's layers serve too. Of a JAMS file with both, ``unit`` picks the
    beats or the chords.
    """
    if unit not in _KINDS:
        raise UsageError(f"unit must be beats or segments, not {unit!r}")
    return read_cuts(path, unit).times


def read_cuts(path: StrPath, unit: str) -> Cuts:
    """The times of ``read_boundaries``, and for beats the bars that the file marks."""
    document = read_document(read_text(path), path, _KINDS[unit])
    entries = read_entries(document.table, path, chords=False)
    if not entries:
        raise bad_file(path, "no times found; expected one time in seconds per row")
    for before, entry in zip([entries[0], *entries], entries, strict=False):
        if entry.end < entry.start - 1e-6:
            cause = f"it ends at {entry.end:g}, before its start at {entry.start:g}"
            raise bad_file(path, cause, entry.place)
        if entry.start < before.start - 1e-6 and entry.end > before.start + DRAGGED:
            raise bad_file(path, "this time is earlier than the one before", entry.place)
    starts = np.array([entry.start for entry in entries])
    ordered = np.sort(starts)
    if len(repeats := ordered[1:][np.diff(ordered) <= _SAME_TIME]):
        others = f", like {len(repeats) - 1} more" * (len(repeats) > 1)
        warn_of(path, f"the time {repeats[0]:g} is there twice, and counts once{others}")
    firsts = _first_beats(entries) if unit == "beats" else None
    # The end of a beat is not another beat.
    are_beats = document.kind == "beat" or firsts is not None
    ends = [entry.end for entry in entries if entry.end < np.inf and not are_beats]
    times = np.unique(np.r_[starts, _own_ends(np.array(ends), ordered)])
    times = times[np.diff(times, prepend=-1) > _SAME_TIME]
    bars = None if firsts is None else starts[firsts]
    if unit == "beats" and len(document.facts.get("bars", ())):
        bars = document.facts["bars"]
    beat_length = document.facts.get("beat_length", 1.0)
    return Cuts(times, None if bars is None else times[np.isin(times, bars)], beat_length)


def _first_beats(entries: list[Entry]) -> np.ndarray | None:
    """Which rows start a bar, by a column such as ``1 2 3 1``, ``7.1 7.2 8.1`` or ``db b b``.

    Real files skip or repeat a place here and there, so only most of the steps must be regular.
    """
    for column in itertools.zip_longest(*(entry.others for entry in entries), fillvalue=""):
        places = np.array([*map(_place, column)], float)
        are_flags = np.isin(places, (0, 1)).mean() > 0.9
        is_worded = not all(number(cell) is not None for cell in column)
        if are_flags and 0 < (places == 1).mean() <= (0.6 if is_worded else 0.4):
            return places == 1
        steps = np.diff(places)
        if not are_flags and len(restarts := places[1:][steps < 0]):
            first = 0 if (restarts == 0).mean() > 0.5 else 1
            if ((steps == 1) | ((steps < 0) & (places[1:] == first))).mean() > 2 / 3:
                return places == first
    return None


def _place(cell: str) -> float | None:
    """A beat's place in its bar, or 1 and 0 for a mark that says whether it starts one."""
    if (mark := _MARKS.get(cell.lower().partition(",")[0])) is not None:
        return mark
    if "e" in cell and (value := number(cell)) is not None:
        cell = f"{value:g}"
    found = re.fullmatch(r"(\d{1,9})(?:[.,]0+)?|\d+[.,:|](\d\d??)(?:0{2,})?", cell)
    return int(found[1] or found[2]) if found else None


def _own_ends(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The ends that are boundaries of their own, since none of the sorted ``starts`` is near."""
    after = np.searchsorted(starts, ends)
    early = np.r_[starts, np.inf][after] - ends
    late = ends - np.r_[-np.inf, starts][after]
    overlapping = (late <= DRAGGED) & (ends < ends.max(initial=0))
    return ends[(early > SLACK) & ~overlapping]
