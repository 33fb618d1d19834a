"""Records from a Sonic Visualiser layer (``.svl``), whose times are counted in samples."""

from __future__ import annotations

from typing import NamedTuple
from xml.parsers import expat

from torchchord.core.errors import bad_file, warn_of
from torchchord.core.limits import MAX_XML_BYTES, MAX_XML_DEPTH
from torchchord.io.labels.documents import Document
from torchchord.io.labels.records import Record
from torchchord.io.paths import StrPath
from torchchord.io.text import number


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
    return Document([_record(point, rate, path) for point in points])


def _record(point: _Element, rate: float, path: StrPath) -> Record:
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
