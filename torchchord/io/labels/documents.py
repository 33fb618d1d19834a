"""Records from JSON, JAMS in its old and new layouts, and Sonic Visualiser's layers."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np

from torchchord.chords.keys import parse_key
from torchchord.core.errors import bad_file, warn_of
from torchchord.core.limits import MAX_SECONDS, MAX_XML_BYTES, MAX_XML_DEPTH
from torchchord.core.metre import parse_signature
from torchchord.io.labels.records import Record
from torchchord.io.paths import StrPath
from torchchord.io.text import number

FORMAT_VERSION = 1
#: JAMS namespaces, by what they hold.
_KINDS = {"chord": r"chord(_harte)?", "beat": r"beat(_position)?", "segment": r"segment(_\w+)?"}


class Document(NamedTuple):
    records: list[Record]
    #: ``chord``, ``beat`` or ``segment``.
    kind: str = "chord"
    #: The recording's length, if the file states it.
    duration: float | None = None
    #: What else the file states of the song, by the fields of ``Transcription``.
    facts: Mapping[str, Any] = {}


def is_json(text: str) -> bool:
    return re.match(r'\s*(\{|\[\s*[{\["\]])', text) is not None


def json_document(text: str, path: StrPath, kinds: Sequence[str] = ("chord",)) -> Document:
    """Of a JAMS file, the first annotation of the first of ``kinds`` that it has."""
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise bad_file(path, f"not valid JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError) as error:
        raise bad_file(path, f"not valid JSON: {error}") from None
    kind, about, facts = "chord", content, {}
    if isinstance(content, dict):
        if annotations := _annotations(content):
            about, facts = content.get("file_metadata"), _jams_facts(annotations)
            kind, content = _observations(annotations, kinds, path)
        else:
            _check_version(content.get("format_version", FORMAT_VERSION), path)
            facts = _facts(*map(content.get, ("tuning", "key", "beats", "bars")))
            if signature := parse_signature(content.get("time_signature")):
                facts["beat_length"] = signature[1]
            content = content.get("segments", content.get("chords"))
    if not isinstance(content, list):
        raise bad_file(path, 'expected a list of "segments", or a JAMS file')
    noun = "beat" if kind == "beat" else "segment"
    records = [_record(item, f"{noun} {index}", path) for index, item in enumerate(content, 1)]
    about = about if isinstance(about, dict) else {}
    return Document(records, kind, _number(about.get("duration")), facts)


def _number(value: object) -> float | None:
    return number(str(value)) if isinstance(value, int | float | str) else None


def _times(values: object) -> np.ndarray | None:
    """A list of rising times; None for anything else."""
    if not isinstance(values, list):
        return None
    times = np.array([_number(value) for value in values], float)
    fit = (times >= 0).all() and (times <= MAX_SECONDS).all() and (np.diff(times) > 0.01).all()
    return times if fit else None


def _facts(tuning: object, key: object, beats: object, bars: object) -> dict[str, Any]:
    """Other programs use these names in other ways, so what is not in our form is passed over."""
    known = parse_key(key)
    facts: dict[str, Any] = {"tuning": _number(tuning), "key": known and str(known)}
    times, firsts = _times(beats), _times(bars)
    if times is not None and firsts is not None and np.isin(firsts, times).all():
        facts |= {"beats": times, "bars": firsts}
    return facts


def _jams_facts(annotations: list[tuple[str, Any]]) -> dict[str, Any]:
    first = {name: data for name, data in reversed(annotations) if isinstance(data, list)}
    keys, beats = (
        [r for r in first.get(n, []) if isinstance(r, dict)] for n in ("key_mode", "beat")
    )
    times = [row.get("time") for row in beats] or None
    bars = [row.get("time") for row in beats if row.get("value") == 1]
    return _facts(None, keys[0].get("value") if len(keys) == 1 else None, times, bars)


def _check_version(stated: object, path: StrPath) -> None:
    version = _number(stated)
    if version is not None and version > FORMAT_VERSION:
        raise bad_file(path, "written in a newer format; upgrade torchchord to read it")
    if version != FORMAT_VERSION:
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


def _observations(
    annotations: list[tuple[str, Any]], kinds: Sequence[str], path: StrPath
) -> tuple[str, Any]:
    for kind in kinds:
        for namespace, data in annotations:
            if re.fullmatch(_KINDS[kind], namespace):
                return kind, _as_rows(data, path)
    raise bad_file(path, f"the JAMS file has no {' or '.join(kinds)} annotation")


def _as_rows(data: Any, path: StrPath) -> Any:
    if not (isinstance(data, dict) and all(isinstance(v, list) for v in data.values())):
        return data
    if len({len(column) for column in data.values()}) > 1:
        raise bad_file(path, "the annotation's columns differ in length")
    return [dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True)]


def _record(item: Any, place: str, path: StrPath) -> Record:
    if isinstance(item, list):
        names = ("start", "label") if len(item) == 2 else ("start", "end", "label")
        item = dict(zip(names, item, strict=False))
    if not isinstance(item, dict):
        raise bad_file(path, "expected a start, an end and a label", place)
    # The old layout wraps every value.
    return place, {k: v.get("value") if isinstance(v, dict) else v for k, v in item.items()}


class _Element(NamedTuple):
    line: int
    name: str
    attributes: dict[str, str]


def is_xml(text: str) -> bool:
    return text[:1000].lstrip().startswith(("<?xml", "<!DOCTYPE", "<sv"))


def layer_document(text: str, path: StrPath) -> Document:
    """The points of the first data set that has any."""
    rates: dict[str | None, str] = {}
    sets: dict[str | None, list[_Element]] = {}
    points: list[_Element] = sets.setdefault(None, [])
    for element in _elements(text, path):
        if element.name == "model":
            rates[element.attributes.get("dataset")] = element.attributes.get("sampleRate", "")
        elif element.name == "dataset":
            points = sets.setdefault(element.attributes.get("id"), [])
        elif element.name == "point":
            points.append(element)
    used = [(name, points) for name, points in sets.items() if points]
    if not used:
        raise bad_file(path, "not a Sonic Visualiser layer with points or regions")
    if used[1:]:
        warn_of(path, f"only the first of its {len(used)} layers is read", used[1][1][0].line)
    name, points = used[0]
    rate = number(rates.get(name, ""))
    if rate is None or rate < 1:
        raise bad_file(path, "the layer's model states no sampleRate")
    return Document([_point_record(point, rate, path) for point in points])


def _point_record(point: _Element, rate: float, path: StrPath) -> Record:
    fields: dict[str, object] = {"label": point.attributes.get("label")}
    for name, role in (("frame", "start"), ("duration", "duration")):
        if (given := point.attributes.get(name)) is not None:
            if (samples := number(given)) is None:
                raise bad_file(path, f"the {name} {given[:40]!r} is not a number", point.line)
            fields[role] = samples / rate
    return point.line, fields


def _elements(text: str, path: StrPath) -> list[_Element]:
    """Entities are refused, since a few lines of them can expand to gigabytes."""
    if len(text) > MAX_XML_BYTES:
        raise bad_file(path, f"over the limit of {MAX_XML_BYTES >> 20} MB for XML")
    parser, found, depth = expat.ParserCreate(), [], 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_XML_DEPTH:
            cause = f"nested past the limit of {MAX_XML_DEPTH} levels"
            raise bad_file(path, cause, parser.CurrentLineNumber)
        if name in ("model", "dataset", "point"):
            found.append(_Element(parser.CurrentLineNumber, name, attributes))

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
