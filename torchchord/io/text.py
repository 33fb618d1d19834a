"""Text files as people save them: the one place that decodes, splits rows and reads numbers."""

from __future__ import annotations

import csv
import math
import re
from typing import Any, NamedTuple

from charset_normalizer import from_bytes

from torchchord.core.errors import bad_file
from torchchord.core.limits import MAX_LINE_BYTES, MAX_TEXT_BYTES
from torchchord.io.paths import StrPath, regular_file_size

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
#: charset_normalizer rates how much a sample looks like prose, and takes "| CΔ7 |" for broken
#: UTF-8. With a sample of one byte and no threshold, the first encoding that fits wins.
_FIRST_FIT: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": math.inf}
_INVISIBLE = str.maketrans(
    {"\ufeff": None, "\u200b": None, "\xa0": " ", "\u202f": " ", "\u2212": "-"}
    | {"\u201c": '"', "\u201d": '"'}
)
_DECIMAL = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(_DECIMAL, re.ASCII)
_GROUPED = re.compile(r"\d{1,3}(,\d{3})+\.\d+|\d{1,3}(\.\d{3})+,\d+", re.ASCII)
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
#: What a spreadsheet writes into a broken cell. It is no comment.
_CELL_ERROR = re.compile(r"#(?:[A-Z/0]{3,6}[!?]|N/A)")
_SPACED = re.compile(r"[\d:+-]*(?:[.,]\d+)?(?:[eE][+-]?\d+)?\s+[^,\s]")
_SUFFIX = r"\.[A-Za-z][A-Za-z0-9]{1,4}"
#: A recording's name, which Sonic Annotator puts in front of the first row.
FILE_NAME = re.compile(rf".+{_SUFFIX}|.+\.3gp")
#: Such a name at the start of a row. No comment starts in it, and no space ends it.
_NAME_IN_FRONT = re.compile(rf'(?:"[^"]*{_SUFFIX}"|(?!# )[^,;|\t"]*{_SUFFIX})(?=[,;|\t] ?"?\d)')
_COMMENT = re.compile(r'^\s*"?(?:#|//|%|sep=).*|\s#(\s.*|[^\d\s].*|$)')


class Row(NamedTuple):
    line: int
    fields: list[str]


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
    """Numbered lines without blanks and comments. A ``#`` after a letter is a sharp."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE_BYTES:
            raise bad_file(path, f"over the limit of {MAX_LINE_BYTES >> 20} MB for a line", number)
        if ("#" in line or "%" in line or "//" in line or "sep=" in line) and not (
            _CELL_ERROR.search(line)
        ):
            name = _NAME_IN_FRONT.match(line)
            kept = name.end() if name else 0
            line = line[:kept] + _COMMENT.sub("", line[kept:])
        if line.strip(' \t,;|"'):
            lines.append((number, line.strip(" ")))
    return lines


def split_fields(line: str) -> list[str]:
    """Split at tabs, semicolons, bars, commas or spaces, whichever the line uses."""
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "_", line).strip()
    separator = next((mark for mark in "\t;|" if mark in bare), None)
    if separator is None:
        spaced = "," not in bare or (_SPACED.match(bare) and not _NAME_IN_FRONT.match(bare))
        separator = " " if spaced else ","
    if separator == " " and line.startswith("\t") and " " not in bare:
        separator = "\t"  # one value after an empty one
    if separator == " ":
        line = " ".join(line.split())
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = line.split(separator)
    elif separator == ",":
        fields = re.split(r",(?![^(),]*(?:,[^(),]*){0,12}\))", line)
    else:
        fields = line.split(separator)
    fields = [field.strip() for field in fields]
    if separator == "\t":  # typed files mix tabs with spaces
        fields = [part for field in fields for part in _split_after_numbers(field)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _split_after_numbers(field: str) -> list[str]:
    parts = field.split()
    several = len(parts) > 1 and number(parts[0]) is not None and not FILE_NAME.fullmatch(field)
    return parts if several else [field]


def read_rows(text: str, path: StrPath) -> list[Row]:
    rows = (Row(line, split_fields(content)) for line, content in content_lines(text, path))
    return [row for row in rows if row.fields]


def number(field: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    if " " in field and re.fullmatch(r"\d{1,3}( \d{3})+[.,]\d+", field):
        field = field.replace(" ", "")
    if _GROUPED.fullmatch(field):
        field = field.replace("," if field.rfind(".") > field.rfind(",") else ".", "")
    if len(field) > 400 or not _NUMBER.fullmatch(field):
        return None
    value = float(field.replace(",", "."))
    return value if math.isfinite(value) else None


def seconds(field: str) -> float | None:
    """A time such as ``61.5``, ``61,5 s`` or ``1:01.5``, or None."""
    clock = _CLOCK.fullmatch(field)
    if clock:
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    return number(field.removesuffix("s").rstrip())
