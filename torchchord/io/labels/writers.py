"""Writing transcriptions: ``.lab``, CSV, JSON and JAMS."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchchord.errors import UsageError
from torchchord.io.atomic import write_whole
from torchchord.io.labels.documents import FORMAT_VERSION
from torchchord.io.paths import StrPath
from torchchord.transcription import Transcription


def _segments(song: Transcription) -> list[dict[str, Any]]:
    known = [None] * len(song) if song.confidences is None else song.confidences.round(4).tolist()
    return [
        {"start": round(start, 6), "end": round(end, 6), "label": label, "confidence": confidence}
        for (start, end, label), confidence in zip(song, known, strict=True)
    ]


def _lab(song: Transcription, source: str) -> str:
    return "".join(f"{start:.6f}\t{end:.6f}\t{label}\n" for start, end, label in song)


def _csv(song: Transcription, source: str) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["start", "end", "label", "confidence"], lineterminator="\n")
    writer.writeheader()
    for row in _segments(song):
        writer.writerow(row | {name: f"{row[name]:.6f}" for name in ("start", "end")})
    return text.getvalue()


def _json(song: Transcription, source: str) -> str:
    document = {"format_version": FORMAT_VERSION, "source": source}
    document |= {"duration": round(song.duration, 6), "segments": _segments(song)}
    return json.dumps(document, indent=1) + "\n"


def _jams(song: Transcription, source: str) -> str:
    duration = round(song.duration, 6)
    data = [
        {"time": row["start"], "duration": round(row["end"] - row["start"], 6)}
        | {"value": row["label"], "confidence": row["confidence"]}
        for row in _segments(song)
    ]
    about = {"annotation_tools": "torchchord", "data_source": "program"}
    annotation = {"namespace": "chord", "annotation_metadata": about, "data": data}
    document = {
        "file_metadata": {"title": source, "duration": duration, "jams_version": "0.3.5"},
        "annotations": [annotation | {"time": 0, "duration": duration, "sandbox": {}}],
        "sandbox": {},
    }
    return json.dumps(document, indent=1) + "\n"


FORMATS: dict[str, Callable[[Transcription, str], str]] = {
    "lab": _lab,
    "csv": _csv,
    "json": _json,
    "jams": _jams,
}


def write_labels(song: Transcription, path: StrPath, *, source: str = "") -> None:
    """Write whole or not at all, in the format that the suffix names.

    JSON and JAMS also record ``source``, the recording's name.
    """
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise UsageError(f"{path}: the suffix must be one of {', '.join(FORMATS)}")
    write_whole(path, FORMATS[suffix](song, source).encode())
