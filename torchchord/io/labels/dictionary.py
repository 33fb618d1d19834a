"""Reading a user's own chord dictionary."""

from __future__ import annotations

import itertools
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
        if not labels and len(entries) == 1 and entries[0].lower() in _HEADERS:
            continue
        for root, quality in itertools.pairwise(entries):
            if re.fullmatch("[A-G][#b]?", root) and not re.match("[A-GN]", quality):
                cause = f"'{root} {quality[:40]}' may be one chord or two entries"
                raise bad_file(path, f"{cause}; join them, or put them on two lines", line)
        try:
            labels += [label for entry in entries for label in expand(entry)]
        except UsageError as error:
            raise bad_file(path, error, line) from None
    try:
        return vocabulary_labels(labels)
    except UsageError as error:
        raise bad_file(path, error) from None
