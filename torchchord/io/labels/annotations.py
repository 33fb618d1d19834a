"""Reading chord labels: ``.lab``, CSV, JSON and JAMS."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchchord.chords.labels import NO_CHORD, UNKNOWN
from torchchord.chords.spelling import to_harte
from torchchord.errors import InputWarning, UsageError, bad_file
from torchchord.io.paths import StrPath
from torchchord.io.text import Row, read_rows, read_text, seconds, split_heading
from torchchord.limits import MAX_HOURS, MAX_SECONDS
from torchchord.transcription import Transcription

FORMAT_VERSION = 1
#: Gaps and overlaps up to this many seconds are rounding, and are closed.
_SLACK = 0.011
#: Labels that were shifted to fit a recording may start this many seconds before it.
_EARLIEST = 0.5
_COLUMNS = {
    "end": "end|offset|stop|to|until",
    "duration": "duration|dur|length",
    "start": "start|onset|begin|beginning|from|time|timestamp",
    "confidence": "confidence",
    "label": "label|labels|chord|chords|value|harmony|shorthand",
}


class _Segment(NamedTuple):
    place: int | str
    start: float
    end: float | None
    label: str
    confidence: float | None


def read_labels(path: StrPath) -> Transcription:
    """Read a transcription. The content decides the format, not the file's name.

    Raises:
        InputError: naming the file, the line and the cause.
    """
    return parse_labels(read_text(path), path)


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{|\[\s*[{\["\]])', text) is not None


def parse_labels(text: str, path: StrPath) -> Transcription:
    records = _json_records(text, path) if is_json(text) else _table_records(text, path)
    segments = [_segment(place, record, path) for place, record in records]
    if not segments:
        raise bad_file(path, "no chords found; expected rows of start, end and label")
    return _join(sorted(_forwards(segments, path), key=lambda segment: segment.start), path)


def _refuse(path: StrPath, place: int | str, cause: object) -> Exception:
    if isinstance(place, int):
        return bad_file(path, cause, place)
    return bad_file(path, f"{place}: {cause}")


def column_role(name: str) -> str | None:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((role for role, names in _COLUMNS.items() if {*words} & {*names.split("|")}), None)


def time_scale(name: str) -> float:
    """Seconds per unit of a column called ``name``."""
    return 1e-3 if re.search(r"(?<![a-z])(ms|msec|millis\w*)(?![a-z])", name.lower()) else 1.0


def _table_records(text: str, path: StrPath) -> Iterator[tuple[int | str, dict[str, Any]]]:
    rows = read_rows(text)
    for index, row in enumerate(rows[:20]):
        roles = [column_role(name) for name in row.fields]
        if "start" in roles and "label" in roles:
            for line, fields in rows[index + 1 :]:
                if fields != row.fields:  # joined files repeat their header
                    if any(fields[len(roles) :]):
                        raise bad_file(path, _TOO_MANY, line)
                    yield line, dict(zip(row.fields, fields, strict=False))
            return
    heading, body = split_heading(rows)
    for row in body:
        yield row.line, _positional(row, heading, path)


_TOO_MANY = "more fields than expected; with decimal commas, separate fields by tabs or semicolons"


def _positional(row: Row, heading: list[Row], path: StrPath) -> dict[str, Any]:
    fields = [field for field in row.fields if field]
    names = ["start", "end"]
    if heading and len(heading[-1].fields) == len(fields) > 2:
        given = heading[-1].fields
        names = [n + " ms" * (time_scale(g) < 1) for n, g in zip(names, given, strict=False)]
        if column_role(given[1]) == "duration":
            names[1] = given[1]
    if len(fields) == 2 and seconds(fields[1]) is None:
        return {"start": fields[0], "label": fields[1]}
    if len(fields) < 3:
        raise bad_file(path, "expected a start, an end and a label", row.line)
    if seconds(fields[2]) is not None:
        raise bad_file(path, _TOO_MANY if len(fields) > 3 else "the label is missing", row.line)
    record: dict[str, Any] = dict(zip(names, fields, strict=False))
    if len(fields) > 3 and seconds(fields[-1]) is not None and not fields[-1].isdigit():
        record["confidence"] = fields.pop()
    return record | {"label": " ".join(fields[2:])}


def _json_records(text: str, path: StrPath) -> Iterator[tuple[int | str, dict[str, Any]]]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise bad_file(path, f"not valid JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError) as error:
        raise bad_file(path, f"not valid JSON: {error}") from None
    if isinstance(document, dict):
        if "annotations" in document:
            document = _jams_observations(document["annotations"], path)
        elif str(document.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise bad_file(path, "written in a newer format; upgrade torchchord to read it")
        else:
            document = document.get("segments", document.get("chords"))
    if not isinstance(document, list):
        raise bad_file(path, 'expected a list of "segments", or a JAMS file')
    for index, record in enumerate(document, 1):
        if isinstance(record, list):
            record = dict(zip(("start", "end", "label"), record, strict=False))
        if not isinstance(record, dict):
            raise _refuse(path, f"segment {index}", "expected a start, an end and a label")
        yield f"segment {index}", record


def _jams_observations(annotations: Any, path: StrPath) -> Any:
    """The first chord annotation, which is the one that jams' own examples take."""
    for annotation in annotations if isinstance(annotations, list) else []:
        if isinstance(annotation, dict) and annotation.get("namespace") in ("chord", "chord_harte"):
            data = annotation.get("data")
            if isinstance(data, dict) and all(isinstance(v, list) for v in data.values()):
                return [
                    dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=False)
                ]
            return data
    raise bad_file(path, "the JAMS file has no chord annotation")


_ROLE_CACHE = {role: (role, 1.0) for role in _COLUMNS}


def _segment(place: int | str, record: dict[str, Any], path: StrPath) -> _Segment:
    found: dict[str, Any] = {}
    for name, value in record.items():
        role, scale = _ROLE_CACHE.get(name) or (column_role(name), time_scale(name))
        if role is None or role in found or value is None or value == "":
            continue
        if role == "label":
            found[role] = str(value)
            continue
        amount = seconds(str(value).strip())
        if amount is None and role != "confidence":
            raise _refuse(path, place, f"the {role} {str(value)[:40]!r} is not a time in seconds")
        found[role] = None if amount is None else amount * scale
    for role in ("start", "label"):
        if role not in found:
            raise _refuse(path, place, f"the {role} is missing")
    start = found["start"]
    end = found.get("end", start + found["duration"] if "duration" in found else None)
    if min(start, end or 0) < -_EARLIEST:
        raise _refuse(path, place, f"the time {min(start, end or 0):g} is negative")
    if max(start, end or 0) > MAX_SECONDS:
        raise _refuse(path, place, f"past the limit of {MAX_HOURS} hours; are the times seconds?")
    try:
        label = to_harte(found["label"].strip("'"))
    except UsageError as error:
        raise _refuse(path, place, error) from None
    return _Segment(place, max(start, 0.0), end and max(end, 0.0), label, found.get("confidence"))


def _forwards(segments: list[_Segment], path: StrPath) -> Iterator[_Segment]:
    """Refuse a row that runs backwards, unless it belongs to an unbroken detour to time 0.

    Such a detour comes of interpolating towards a lost time stamp, as in Billboard's song 0974.
    """
    rows = iter(segments)
    for segment in rows:
        start, end = segment.start, segment.end
        if end is None or end >= start - 1e-6:
            yield segment
            continue
        cause = f"it ends at {end:g}, before its start at {start:g}"
        lowest = end
        while end <= start:
            following = next(rows, None)
            if following is None or following.end is None or abs(following.start - end) > 1e-6:
                raise _refuse(path, segment.place, cause)
            end = following.end
            lowest = min(lowest, end)
        if lowest > 1e-6:
            raise _refuse(path, segment.place, cause)
        lost = f"times are lost from {start:g} to {end:g} s, which is read as unknown (X)"
        warnings.warn(str(_refuse(path, segment.place, lost)), InputWarning, stacklevel=4)
        yield _Segment(segment.place, start, end, UNKNOWN, None)


def _join(segments: list[_Segment], path: StrPath) -> Transcription:
    """Close rounding errors, fill real gaps with ``N`` and drop what has no length."""
    edges: list[float] = []
    kept: list[tuple[str, float | None]] = []
    for segment, following in zip(segments, [*segments[1:], None], strict=True):
        end = segment.end
        if end is None:
            if following is None and segment.label != NO_CHORD:
                raise _refuse(path, segment.place, "the last chord has no end; add one, or an N")
            end = (following or segment).start
        if end - segment.start <= 1e-6:
            continue
        if not edges:
            edges.append(segment.start)
        elif segment.start < edges[-1] - _SLACK or segment.start <= edges[-2]:
            if (segment.start, end, segment.label) == (edges[-2], edges[-1], kept[-1][0]):
                continue
            cause = f"it starts at {segment.start:g}, inside a chord that ends at {edges[-1]:g}"
            raise _refuse(path, segment.place, cause)
        elif segment.start > edges[-1] + _SLACK:
            kept.append((NO_CHORD, None))
            edges.append(segment.start)
        edges[-1] = segment.start
        edges.append(end)
        kept.append((segment.label, segment.confidence))
    if not kept:
        raise bad_file(path, "no chord has any length")
    labels, confidences = zip(*kept, strict=True)
    known = None if None in confidences else np.array(confidences)
    return Transcription(np.column_stack([edges[:-1], edges[1:]]), list(labels), known)
