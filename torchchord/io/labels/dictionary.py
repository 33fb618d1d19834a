"""Reading a user's own chord dictionary."""

from __future__ import annotations

import re

from torchchord.chords.vocabulary import expand, vocabulary_labels
from torchchord.core.errors import UsageError, bad_file
from torchchord.io.paths import StrPath
from torchchord.io.text import content_lines, read_text

_ENTRY = re.compile(r'(?:\([^()]{0,80}\)|[^\s,;|"])+')
_HEADERS = {"chord", "chords", "quality", "qualities", "label", "labels", "name", "type"}


def read_dictionary(path: StrPath) -> tuple[str, ...]:
    """The labels, ``N`` last, of a file of qualities (``min7``, ``(1,5)``) and chords (``Am``).

    A quality stands for all twelve roots. Entries are separated by lines, spaces or commas.
    """
    labels: list[str] = []
    for line, content in content_lines(read_text(path), path):
        entries = _ENTRY.findall(content)
        if not labels and all(entry.lower() in _HEADERS for entry in entries):
            continue
        try:
            labels += [label for entry in entries for label in expand(entry)]
        except UsageError as error:
            raise bad_file(path, error, line) from None
    try:
        return vocabulary_labels(labels)
    except UsageError as error:
        raise bad_file(path, error) from None
