"""Any file of labels or beats as a table: text, JSON, JAMS or a Sonic Visualiser layer."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from torchchord.chords.keys import parse_key
from torchchord.chords.transcription import CONFIDENCES, JSON_VERSION, TimedKeys, longest_key
from torchchord.core.errors import bad_file, warn_of
from torchchord.core.limits import MAX_SECONDS, MAX_XML_BYTES, MAX_XML_DEPTH
from torchchord.core.metre import parse_signature
from torchchord.io.paths import StrPath
from torchchord.io.tables import Row, Table, read_table
from torchchord.io.text import number

#: The JAMS namespaces that can be read. Each starts with the kind that it holds.
_NAMESPACES = re.compile(r"chord(_harte)?|beat(_position)?|segment(_\w+)?")


class Document(NamedTuple):
    table: Table
    #: ``chord``, ``beat`` or ``segment``.
    kind: str = "chord"
    #: The recording's length, if the file states it.
    duration: float | None = None
    #: What else the file states of the song, by the fields of ``Transcription``.
    facts: Mapping[str, Any] = {}


def read_document(text: str, path: StrPath, kinds: Sequence[str] = ("chord",)) -> Document:
    """The content decides the format. Of ``kinds``, the first that a JSON file has is read."""
    if re.match(r'\s*(\{|\[\s*[{\["\]\d])', text):
        return _json_document(_parsed(text, path), path, kinds)
    if text[:1000].lstrip().startswith(("<?xml", "<!DOCTYPE", "<sv")):
        return Document(_layer_table(text, path))
    return Document(read_table(text, path))


def _parsed(text: str, path: StrPath) -> Any:
    def checked(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(members := dict(pairs)) < len(pairs):
            raise ValueError(f"a key is there twice, among {', '.join(members)[:60]}")
        return members

    try:
        return json.loads(text, object_pairs_hook=checked)
    except (RecursionError, ValueError) as error:
        cause = f"not valid JSON: {getattr(error, 'msg', error)}"
        raise bad_file(path, cause, getattr(error, "lineno", None)) from None


def _json_document(content: Any, path: StrPath, kinds: Sequence[str]) -> Document:
    kind, about, facts = "chord", content, {}
    if isinstance(content, dict) and (annotations := _annotations(content)):
        about, facts = content.get("file_metadata"), _jams_facts(annotations)
        known = [pair for pair in annotations if _NAMESPACES.fullmatch(pair[0])]
        found = [(own, data) for own in kinds for name, data in known if name.startswith(own)]
        if not found:
            raise bad_file(path, f"the JAMS file has no {' or '.join(kinds)} annotation")
        kind, content = found[0]
    elif isinstance(content, dict):
        _check_version(content.get("format_version", JSON_VERSION), path)
        bars = content.get("bars", content.get("downbeats"))
        facts = _facts(content.get("tuning"), content.get("key"), content.get("beats"), bars)
        facts["keys"] = _timed_keys(content.get("keys"))
        facts |= {name: _share(content.get(name)) for name in CONFIDENCES}
        if signature := parse_signature(content.get("time_signature")):
            facts["beat_length"] = signature[1]
        if listed := [own for own in (*kinds, "segment") if content.get(f"{own}s")]:
            kind, content = listed[0], content[f"{listed[0]}s"]
    about = about if isinstance(about, dict) else {}
    table = _json_table(content, "beat" if kind == "beat" else "segment", path)
    return Document(table, kind, _number(about.get("duration")), facts)


def _number(value: object) -> float | None:
    return number(str(value)) if isinstance(value, int | float | str) else None


def _share(value: object) -> float | None:
    share = _number(value)
    return share if share is not None and 0 <= share <= 1 else None


def _times(values: object) -> np.ndarray | None:
    """A list of rising times; None for anything else."""
    if not isinstance(values, list):
        return None
    times = np.array([_number(value) for value in values], float)
    fit = (times >= 0).all() and (times <= MAX_SECONDS).all() and (np.diff(times) > 0.01).all()
    return times if fit else None


def _facts(tuning: object, key: object, beats: object, bars: object) -> dict[str, Any]:
    """The song's key, tuning and bars. Other programs' values under these names are ignored."""
    known = parse_key(key)
    facts: dict[str, Any] = {"tuning": _number(tuning), "key": known and str(known)}
    times, firsts = _times(beats), _times(bars)
    if times is not None and firsts is not None and np.isin(firsts, times).sum() >= len(firsts) / 2:
        facts |= {"beats": times, "bars": np.intersect1d(firsts, times)}
    return facts


def _timed_keys(rows: object) -> TimedKeys:
    """Reads the keys that ``key_rows`` writes. If any row is invalid, no keys are returned."""
    keys = list[tuple[float, float, str]]()
    for row in rows if isinstance(rows, list) else ():
        row = row if isinstance(row, dict) else {}
        times, key = _times([row.get("start"), row.get("end")]), parse_key(row.get("key"))
        if times is None or key is None or (keys and times[0] <= keys[-1][0]):
            return ()
        keys.append((float(times[0]), round(float(times[1]), 6), str(key)))
    return tuple(keys)


def _jams_key_row(row: dict[str, Any]) -> dict[str, Any]:
    start, seconds = (_number(row.get(name)) or 0 for name in ("time", "duration"))
    return {"start": start, "end": start + seconds, "key": row.get("value")}


def _jams_facts(annotations: list[tuple[str, Any]]) -> dict[str, Any]:
    first = {name: data for name, data in reversed(annotations) if isinstance(data, list)}
    keys, beats = (
        [r for r in first.get(n, []) if isinstance(r, dict)] for n in ("key_mode", "beat")
    )
    times = [row.get("time") for row in beats] or None
    bars = [row.get("time") for row in beats if row.get("value") == 1]
    timed = _timed_keys([*map(_jams_key_row, keys)])
    key = keys[0].get("value") if len(keys) == 1 else longest_key(timed)
    return _facts(None, key, times, bars) | {"keys": timed}


def _check_version(stated: object, path: StrPath) -> None:
    if (version := _number(stated) or 0) > JSON_VERSION:
        raise bad_file(path, "written in a newer format; upgrade torchchord to read it")
    if version != JSON_VERSION:
        raise bad_file(path, f"{str(stated)[:40]!r} is no format_version")


def _annotations(content: dict[str, Any]) -> list[tuple[str, Any]]:
    """Namespaces with their data. The old layout has a list of annotations under each name."""
    if "annotations" in content:
        listed = content["annotations"] if isinstance(content["annotations"], list) else []
        found = [(str(a.get("namespace")), a.get("data")) for a in listed if isinstance(a, dict)]
        return found or [("", None)]
    return [
        (name, annotation["data"])
        for name, listed in content.items()
        for annotation in (listed if isinstance(listed, list) else [])
        if isinstance(annotation, dict) and "data" in annotation
    ]


def _json_table(content: Any, noun: str, path: StrPath) -> Table:
    """A list of objects, of lists or of times; or an object of columns, as pandas writes it."""
    if isinstance(content, dict) and all(isinstance(c, list | dict) for c in content.values()):
        columns = [[*c.values()] if isinstance(c, dict) else c for c in content.values()]
        if len(set(map(len, columns))) > 1:
            raise bad_file(path, "the columns differ in length")
        content = [dict(zip(content, row, strict=True)) for row in zip(*columns, strict=True)]
    if not isinstance(content, list):
        raise bad_file(path, 'expected a list of "segments", or a JAMS file')
    names = [*{name: None for item in content if isinstance(item, dict) for name in item}]
    rows = []
    for index, item in enumerate(content, 1):
        values = [*map(item.get, names)] if isinstance(item, dict) else item
        cells = [*map(_cell, values if isinstance(values, list) else [values])]
        rows.append(Row(f"{noun} {index}", cells))
    return Table(rows, Row(None, names))


def _cell(value: Any) -> str:
    if isinstance(value, dict):  # old JAMS wraps every value, and beat_position has several
        value = value.get("value", value.get("position"))
    return "" if value is None else str(value).strip()


def _layer_table(text: str, path: StrPath) -> Table:
    """The points of the first data set that has any. A layer counts its times in samples."""
    rates: dict[str | None, float | None] = {}
    sets: dict[str | None, list[Row]] = {}
    current = None
    for line, element, attributes in _elements(text, path):
        if element == "model":
            rates[attributes.get("dataset")] = number(attributes.get("sampleRate", ""))
        elif element == "dataset":
            current = attributes.get("id")
        elif element == "point":
            fields = [attributes.get(name, "") for name in ("frame", "duration", "label")]
            sets.setdefault(current, []).append(Row(line, fields))
    if not sets:
        raise bad_file(path, "not a Sonic Visualiser layer with points or regions")
    (name, rows), *others = sets.items()
    if others:
        warn_of(path, f"only the first of its {len(sets)} layers is read", others[0][1][0].place)
    if (rate := rates.get(name) or 0) < 1:
        raise bad_file(path, "the layer's model states no sampleRate")
    for place, fields in rows:
        for index, what in enumerate(("frame", "duration")):
            if (samples := number(fields[index])) is not None:
                fields[index] = repr(samples / rate)
            elif fields[index]:
                raise bad_file(path, f"the {what} {fields[index][:40]!r} is not a number", place)
    return Table(rows, Row(None, ["start", "duration", "label"]))


def _elements(text: str, path: StrPath) -> list[tuple[int, str, dict[str, str]]]:
    """Entities are refused, since a few lines of them can expand to gigabytes."""
    if len(text) > MAX_XML_BYTES:
        raise bad_file(path, f"over the limit of {MAX_XML_BYTES >> 20} MB for XML")
    parser, found, depth = expat.ParserCreate(), [], 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_XML_DEPTH:
            cause = f"nested past the limit of {MAX_XML_DEPTH} levels"
            raise bad_file(path, cause, parser.CurrentLineNumber)
        found.append((parser.CurrentLineNumber, name, attributes))

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*declaration: object) -> None:
        raise bad_file(path, "XML that declares entities or attributes is not read")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text.lstrip(" \t"), True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise bad_file(path, cause, error.lineno) from None
    return found
