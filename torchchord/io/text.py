"""Text files as people save them: the one place that decodes, drops comments and reads numbers."""

from __future__ import annotations

import functools
import math
import re
from typing import Any

from charset_normalizer import from_bytes

from torchchord.chords.spelling import is_chord
from torchchord.core.errors import bad_file
from torchchord.core.limits import MAX_LINE_BYTES, MAX_TEXT_BYTES
from torchchord.io.paths import StrPath, regular_file_size

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
#: charset_normalizer rates how much a sample looks like prose, and takes "| CΔ7 |" for broken
#: UTF-8. With a sample of one byte and no threshold, the first encoding that fits wins.
_FIRST_FIT: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": math.inf}
_INVISIBLE = str.maketrans("\xa0\u202f\u2212\u201c\u201d", '  -""', "\ufeff\u200b")
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
#: Thousands are parted by one mark, and the fraction by another: ``1,234.5`` or ``1 234,5``.
_GROUPED = re.compile(r"\d{1,3}([., ])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+", re.ASCII)
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
#: A recording's name, which Sonic Annotator puts in front of the first row.
FILE_NAME = re.compile(r".+\.(?:[A-Za-z][A-Za-z0-9]{1,4}|3gp)")
#: A line can start with ``#`` and be no comment: a spreadsheet's ``#REF!``, a recording called
#: ``#1 hit.wav``, or a header whose first column is called ``#``.
_NO_COMMENT = r'#(?:[A-Z/0]{3,6}[!?]|N/A|[^\s"][^,;|\t]*\.[a-z]\w+"?[,;|\t] ?"?\d|[,;\t]"?[A-Z])'
_WHOLE_COMMENT = re.compile(rf'\s*"?(?!{_NO_COMMENT})(?:#|//|%|sep=|```)')
#: A ``#`` after a space, and the word after it. Quoted cells are matched to be skipped.
_REMARK = re.compile(rf'"[^"]*"|\s(?!{_NO_COMMENT})(#(?!\d)[^\s,;|"]*)')


def decode_text(data: bytes, name: object) -> str:
    """The text of the file called ``name``, with a line feed for every kind of line end."""
    matches = from_bytes(data, cp_isolation=_ENCODINGS, preemptive_behaviour=False, **_FIRST_FIT)
    if not matches or "\0" in (text := str(matches.best())):
        raise bad_file(name, "not a text file, or in an unknown encoding; save it as UTF-8")
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: StrPath, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with plain line ends, spaces, quotes and minus signs."""
    size = regular_file_size(path)
    try:
        with open(path, "rb") as file:
            if bytes(8) in file.read(4096):  # refuses most binary files before they fill memory
                raise bad_file(path, "not a text file")
            if size > limit:
                raise bad_file(path, f"over the limit of {limit >> 20} MB for such a file")
            file.seek(0)
            text = decode_text(file.read(), path)
    except OSError as error:
        raise bad_file(path, error) from None
    return text if text.isascii() else text.translate(_INVISIBLE)


def content_lines(text: str, path: StrPath) -> list[tuple[int, str]]:
    """Numbered lines without comments, and without lines that are blank or only a rule."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE_BYTES:
            raise bad_file(path, f"over the limit of {MAX_LINE_BYTES >> 20} MB for a line", number)
        blanks = ' \t,;|"' + "-=:+" * ("---" in line or "===" in line)
        if line.strip(blanks) and not _WHOLE_COMMENT.match(line):
            lines.append((number, (_without_remark(line) if "#" in line else line).strip(" ")))
    return lines


def _without_remark(line: str) -> str:
    """The ``#`` in ``F #m`` or ``F # m`` is a sharp, but ``F # minor`` has a comment."""
    for found in filter(lambda found: found[1], _REMARK.finditer(line)):
        before, rest = line[: found.start()].rstrip(), line[found.start() :]
        suffix = re.sub("major|minor", "?", rest) if found[1] == "#" else found[1]
        if not (re.search(r"\b[A-G]$", before) and is_chord(f"C{suffix}")):
            return before
    return line


def number(field: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    if grouped := _GROUPED.fullmatch(field):
        field = field.replace(grouped[1], "")
    if len(field) > 400 or not _NUMBER.fullmatch(field):
        return None
    value = float(field.replace(",", "."))
    return value if math.isfinite(value) else None


@functools.lru_cache(maxsize=8192)
def seconds(field: str) -> float | None:
    """A time such as ``61.5``, ``61,5 s`` or ``1:01.5``, or None."""
    if clock := _CLOCK.fullmatch(field):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    return number(field.removesuffix("s").rstrip())


def is_time(field: str) -> bool:
    return seconds(field) is not None
