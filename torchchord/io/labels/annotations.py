"""Reading chord labels, as segments that follow each other without gap or overlap."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.chords.spelling import to_harte
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import InputError, UsageError, bad_file, check_kind, warn_of
from torchchord.io.labels.documents import read_document
from torchchord.io.labels.records import DRAGGED, SLACK, Entry, check_within, read_entries
from torchchord.io.paths import StrPath
from torchchord.io.text import read_text

#: ChordPro, or the line of facts and the bars of our own sheets.
_CHART = re.compile(
    r"(\s*#.*\n)*\s*(\{[a-z_]+(:|\s*\})|\[[A-G])|.*\nKey [A-G][#b]? (major|minor).*\n\n\d+:\d\d[ .]"
)
_INSTANT = 1e-6


@dataclass(frozen=True)
class LabelFile:
    """A file's chords, before the recording's length is known. The last may have no end."""

    path: StrPath
    song: Transcription
    last: Entry

    @property
    def is_open(self) -> bool:
        return math.isinf(self.song.duration)

    def ended_at(self, duration: float | None) -> Transcription:
        """The chords. If the last one has only a start, it lasts until ``duration``."""
        if not self.is_open:
            return self.song
        intervals = self.song.intervals.copy()
        if duration is None:
            cause = "the last chord has no end; add one, or a row with N where the music stops"
            raise bad_file(self.path, cause, self.last.place)
        # A chord past the recording's end is kept, just as a chord with a stated end is.
        intervals[-1, 1] = max(duration, intervals[-1, 0] + 1e-3)
        return replace(self.song, intervals=intervals)

    def of_recording(self, seconds: float) -> Transcription:
        """Like ``ended_at``, but warns if the chords go on far past the recording."""
        check_within(self.last.start, seconds, self.path)
        return self.ended_at(seconds)


def read_labels(path: StrPath, *, duration: float | None = None) -> Transcription:
    """Read a transcription. The content decides the format, not the file's name.

    Args:
        duration: the recording's, in seconds. It ends a last chord that has only a start.

    Raises:
        InputError: naming the file, the line and the cause.
    """
    check_kind(path, str | os.PathLike, "path", "a path")
    if duration is not None and not 0 <= duration < math.inf:
        raise UsageError(f"duration must be a number of seconds, not {duration}")
    return read_label_file(path).ended_at(duration)


def read_label_file(path: StrPath) -> LabelFile:
    text = read_text(path)
    if _CHART.match(text):
        raise bad_file(path, "a chart, whose chords have no times; 'torchchord align' finds them")
    document = read_document(text, path)
    entries = [_with_chord(own, path) for own in read_entries(document.table, path, chords=True)]
    if not entries:
        raise bad_file(path, "no chords found; expected rows of start, end and label")
    song = replace(timeline(entries, path), **document.facts)
    file = LabelFile(path, song, max(entries, key=lambda entry: entry.start))
    if document.duration and document.duration > file.last.start:
        return LabelFile(path, file.ended_at(document.duration), file.last)
    return file


def _with_chord(entry: Entry, path: StrPath) -> Entry:
    if not entry.label:
        raise bad_file(path, "the label is missing", entry.place)
    try:
        return entry._replace(label=to_harte(entry.label.strip("'")))
    except UsageError as error:
        raise bad_file(path, error, entry.place) from None


def labels_if_any(path: StrPath) -> LabelFile | None:
    """The file's labels, read without warnings, or None if it cannot be read as labels."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_label_file(path)
    except InputError:
        return None


def holds_labels(path: StrPath) -> bool:
    return labels_if_any(path) is not None


def timeline(entries: list[Entry], path: StrPath) -> Transcription:
    """Order and join the chords, and warn of any left out. An open last one ends at infinity."""
    ordered = sorted(
        _forwards(entries, path), key=lambda entry: (entry.start, not _is_point(entry))
    )
    kept, left_out = _join(list(_spans(ordered)), path)
    if not kept:
        raise bad_file(path, "no chord has any length")
    if left_out:
        first, others = left_out[0], len(left_out) - 1
        cause = f"{first.label} at {first.start:g} s has no time of its own, and is left out"
        warn_of(path, cause + f", like {others} more" * bool(others), first.place)
    confidences = [span.confidence for span in kept]
    return Transcription(
        np.array([(span.start, span.end) for span in kept]),
        [span.label for span in kept],
        None if None in confidences else np.array(confidences),
    )


def _is_point(entry: Entry) -> bool:
    return math.isinf(entry.end) or entry.end - entry.start <= _INSTANT


def _forwards(entries: list[Entry], path: StrPath) -> Iterator[Entry]:
    """Refuse a row that runs backwards, unless it belongs to an unbroken detour to time 0.

    Such a detour comes of interpolating towards a lost time stamp, as in Billboard's song 0974.
    """
    rows = iter(entries)
    for entry in rows:
        start, end = entry.start, entry.end
        if end >= start - _INSTANT:
            yield entry
            continue
        cause = f"it ends at {end:g}, before its start at {start:g}"
        lowest = end
        while end <= start:
            following = next(rows, entry._replace(end=math.inf))
            if math.isinf(following.end) or abs(following.start - end) > _INSTANT:
                raise bad_file(path, cause, entry.place)
            end = following.end
            lowest = min(lowest, end)
        if lowest > _INSTANT:
            raise bad_file(path, cause, entry.place)
        lost = f"times are lost from {start:g} to {end:g} s, which is read as unknown (X)"
        warn_of(path, lost, entry.place)
        yield Entry(entry.place, start, end, UNKNOWN)


def _spans(entries: list[Entry]) -> Iterator[Entry]:
    """Extend rows without a length to the next row, except for point labels inside a region."""
    only_points, covered = all(map(_is_point, entries)), 0.0
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        end = entry.end
        if math.isinf(end) or (_is_point(entry) and entry.start >= covered - SLACK):
            goes_on = entry.label != NO_CHORD and (math.isinf(end) or only_points)
            end = following.start if following else math.inf if goes_on else entry.start
        covered = max(covered, end)
        yield entry._replace(end=end)


def _join(spans: list[Entry], path: StrPath) -> tuple[list[Entry], list[Entry]]:
    """Close tiny gaps and fill others with ``N``. Also returns the repeated and empty chords."""
    kept: list[Entry] = []
    left_out: list[Entry] = []
    for span in spans:
        if span.end - span.start <= _INSTANT or (kept and span[1:4] == kept[-1][1:4]):
            left_out += [span] * (span.label != NO_CHORD)
            continue
        if kept:
            last = kept[-1]
            overlap = last.end - span.start
            if overlap > DRAGGED or span.start <= last.start or span.end < last.end - SLACK:
                cause = f"it starts at {span.start:g}, inside a chord that ends at {last.end:g}"
                raise bad_file(path, cause, span.place)
            if overlap < -SLACK:
                kept.append(Entry(None, last.end, span.start, NO_CHORD))
            else:
                # Both edges were set by hand and neither is exact, so they meet halfway.
                edge = span.start + (overlap > SLACK) * min(overlap, span.end - span.start) / 2
                kept[-1], span = last._replace(end=edge), span._replace(start=edge)
        kept.append(span)
    return kept, left_out
