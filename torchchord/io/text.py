"""Text files as people save them: the one place that decodes, splits rows and reads numbers."""

from __future__ import annotations

import codecs
import csv
import math
import re
from typing import NamedTuple

from torchchord.errors import bad_file
from torchchord.io.paths import StrPath, regular_file_size
from torchchord.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = str.maketrans(
    {"\ufeff": None, "\u200b": None, "\x1a": None, "\xa0": " ", "\u202f": " ", "\u2212": "-"}
    | {"\u201c": '"', "\u201d": '"'}
)
_DECIMAL = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(_DECIMAL, re.ASCII)
_GROUPED = re.compile(r"\d{1,3}(,\d{3})+\.\d+|\d{1,3}(\.\d{3})+,\d+", re.ASCII)
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
#: What a spreadsheet writes into a broken cell. It is no comment.
_CELL_ERROR = re.compile(r"#(?:[A-Z/0]{3,6}[!?]|N/A)")
_SPACED = re.compile(r"[\d:+-]*(?:[.,]\d+)?(?:[eE][+-]?\d+)?\s+[^,\s]")


class Row(NamedTuple):
    line: int
    fields: list[str]


def read_text(path: StrPath) -> str:
    """The file's text, whatever its encoding and line ends."""
    if regular_file_size(path) > MAX_TEXT_BYTES:
        raise bad_file(path, f"over the limit of {MAX_TEXT_BYTES >> 20} MB for a text file")
    try:
        with open(path, "rb") as file:
            text = _decode(file.read())
    except (OSError, UnicodeError) as error:
        raise bad_file(path, error) from None
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_INVISIBLE)
    if "\0" in text:
        raise bad_file(path, "not a text file")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Times and chords are ASCII in every legacy code page, so a wrong guess can only spoil
        # a title, or get a row refused.
        return data.decode("cp1252", errors="replace")


def content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines without blanks and comments. A ``#`` after a letter is a sharp."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if "#" in line and not _CELL_ERROR.search(line):
            line = re.sub(r'^\s*"?#.*|\s#(\s.*|[^\d\s].*|$)', "", line)
        if line.strip(' \t,;|"') and not line.lstrip().startswith(("//", "%", "sep=")):
            lines.append((number, line.strip(" ")))
    return lines


def split_fields(line: str) -> list[str]:
    """Split at tabs, semicolons, bars, commas or spaces, whichever the line uses."""
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "_", line).strip()
    separator = next((mark for mark in "\t;|" if mark in bare), None)
    if separator is None:
        separator = "," if "," in bare and not _SPACED.match(bare) else " "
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
    return parts if len(parts) > 1 and number(parts[0]) is not None else [field]


def read_rows(text: str) -> list[Row]:
    rows = (Row(line, split_fields(content)) for line, content in content_lines(text))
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


def split_heading(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The titles and column names at the top, and the rows of data under them."""
    for index, row in enumerate(rows):
        filled = [field for field in row.fields if field]
        times = [seconds(field) is not None for field in filled]
        # A row with one mistyped time is still data, and is refused rather than passed over.
        if any(times[:1]) or (len(filled) > 2 and filled[0][:1].isdigit() and any(times)):
            return rows[:index], rows[index:]
        if len(filled) == 3 and times[1] and re.search(r"(?i)[\d#]|^(nan|n/a|inf)$", filled[0]):
            return rows[:index], rows[index:]
    return rows, []
