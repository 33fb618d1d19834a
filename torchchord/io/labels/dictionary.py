"""Reading a user's own chord dictionary."""

from __future__ import annotations

import re

from torchchord.chords.vocabulary import expand, vocabulary_labels
from torchchord.core.errors import UsageError, bad_file
from torchchord.io.paths import StrPath
from torchchord.io.text import content_lines, read_text

_ENTRY = re.compile(r'(?:\([^()]{0,80}\)|[^\s,;|"])+')
_SPLIT_CHORD = re.compile(r"(?<!\S)[A-G][#b]? [^A-GN]\S{0,40}")
_HEADERS = {"chord", "chords", "quality", "qualities", "label", "labels", "name", "type"}


def read_dictionary(path: StrPath) -> tuple[str, ...]:
    """The labels, ``N`` last, of a file of qualities (``min7``, ``(1,5)``) and chords (``Am``).

    A quality stands for all twelve roots. Entries are separated by lines, spaces or commas.
    """
    labels: list[str] = []
    for line, content in content_lines(read_text(path), path):
        entries = _ENTRY.findall(content)
        if not labels and len(entries) == 1 and entries[0].lower() in _HEADERS:
            continue
        if split := _SPLIT_CHORD.search(" ".join(entries)):
            cause = f"{split[0]!r} may be one chord or two entries; join them, or use two lines"
            raise bad_file(path, cause, line)
        try:
            labels += [label for entry in entries for label in expand(entry)]
        except UsageError as error:
            raise bad_file(path, error, line) from None
    try:
        return vocabulary_labels(labels)
    except UsageError as error:
        raise bad_file(path, error) from None
