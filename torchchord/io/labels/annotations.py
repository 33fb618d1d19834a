"""Reading chord labels: ``.lab``, CSV, JSON, JAMS and Sonic Visualiser's layers."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass, replace

from torchchord.chords.spelling import to_harte
from torchchord.core.errors import InputError, UsageError, bad_file
from torchchord.core.transcription import Transcription
from torchchord.io.labels.documents import Document, is_json, json_document
from torchchord.io.labels.layers import is_xml, layer_document
from torchchord.io.labels.records import Entry, check_within, table_records, to_entry
from torchchord.io.labels.timeline import timeline
from torchchord.io.paths import StrPath
from torchchord.io.text import read_text

#: ChordPro, or the line of facts and the bars of our own sheets.
_CHART = re.compile(
    r"(\s*#.*\n)*\s*(\{[a-z_]+(:|\s*\})|\[[A-G])|.*\nKey [A-G][#b]? (major|minor).*\n\n\d+:\d\d[ .]"
)
_NO_TIMES = "a chart, whose chords have no times; 'torchchord align' finds them"


@dataclass(frozen=True)
class LabelFile:
    """A file's chords, before the recording's length is known. The last may end at infinity."""

    path: StrPath
    song: Transcription
    last: Entry

    @property
    def is_open(self) -> bool:
        return math.isinf(self.song.duration)

    def ended_at(self, duration: float | None) -> Transcription:
        """With a last chord that has only a start lasting until ``duration``."""
        if not self.is_open:
            return self.song
        intervals = self.song.intervals.copy()
        if duration is None:
            cause = "the last chord has no end; add one, or a row with N where the music stops"
            raise bad_file(self.path, cause, self.last.place)
        # A chord past the recording's end is kept, as one with an end of its own would be.
        intervals[-1, 1] = max(duration, intervals[-1, 0] + 1e-3)
        return replace(self.song, intervals=intervals)

    def of_recording(self, seconds: float) -> Transcription:
        """As ``ended_at``, with a warning if the chords go on far past the recording."""
        check_within(self.last.start, seconds, self.path)
        return self.ended_at(seconds)


def read_labels(path: StrPath, *, duration: float | None = None) -> Transcription:
    """Read a transcription. The content decides the format, not the file's name.

    Args:
        duration: the recording's, in seconds. It ends a last chord that has only a start.

    Raises:
        InputError: naming the file, the line and the cause.
    """
    if duration is not None and not 0 <= duration < math.inf:
        raise UsageError(f"duration must be a number of seconds, not {duration}")
    return read_label_file(path).ended_at(duration)


def read_label_file(path: StrPath) -> LabelFile:
    text = read_text(path)
    if _CHART.match(text):
        raise bad_file(path, _NO_TIMES)
    if is_json(text):
        document = json_document(text, path)
    elif is_xml(text):
        document = layer_document(text, path)
    else:
        document = Document(list(table_records(text, path)))
    entries = [_with_chord(to_entry(record, path), path) for record in document.records]
    if not entries:
        raise bad_file(path, "no chords found; expected rows of start, end and label")
    song = replace(timeline(entries, path), **document.facts)
    file = LabelFile(path, song, max(entries, key=lambda entry: entry.start))
    if document.duration and document.duration > file.last.start:
        return LabelFile(path, file.ended_at(document.duration), file.last)
    return file


def _with_chord(entry: Entry, path: StrPath) -> Entry:
    if entry.label is None:
        raise bad_file(path, "the label is missing", entry.place)
    try:
        return entry._replace(label=to_harte(entry.label.strip("'")))
    except UsageError as error:
        raise bad_file(path, error, entry.place) from None


def holds_labels(path: StrPath) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            read_label_file(path)
    except InputError:
        return False
    return True
