"""Writing transcriptions: ``.lab``, CSV, JSON and JAMS."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchchord.chords.spelling import is_chord, to_harte
from torchchord.chords.transcription import Transcription, places_in_bars
from torchchord.core.errors import UsageError, check_kind
from torchchord.io.atomic import write_whole
from torchchord.io.paths import StrPath


def _lab(song: Transcription, source: str) -> str:
    return "".join(f"{start:.6f}\t{end:.6f}\t{label}\n" for start, end, label in song)


def _csv(song: Transcription, source: str) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["start", "end", "label", "confidence"], lineterminator="\n")
    writer.writeheader()
    for row in song.to_dict()["segments"]:
        writer.writerow(row | {name: f"{row[name]:.6f}" for name in ("start", "end")})
    return text.getvalue()


def _json(song: Transcription, source: str) -> str:
    return json.dumps(song.to_dict(source), indent=1) + "\n"


def _observations(song: Transcription) -> dict[str, list[tuple[float, float, Any, Any]]]:
    """Time, duration, value and confidence, by JAMS namespace."""
    chords = [
        (row["start"], round(row["end"] - row["start"], 6), row["label"], row["confidence"])
        for row in song.to_dict()["segments"]
    ]
    found, whole = {"chord": chords}, round(song.duration, 6)
    if song.key is not None:
        found["key_mode"] = [
            (round(start, 6), round(end - start, 6), name.replace(" ", ":"), None)
            for start, end, name in song.keys or [(0, whole, song.key)]
        ]
    if song.beats is not None and song.tempo is not None:
        beats = zip(song.beats.round(6).tolist(), places_in_bars(song), strict=True)
        found["beat"] = [(time, 0, place, None) for time, place in beats]
        found["tempo"] = [(0, whole, song.tempo, 1)]  # this namespace asks for a confidence
    return found


def _jams(song: Transcription, source: str) -> str:
    duration, fields = round(song.duration, 6), ("time", "duration", "value", "confidence")
    about = {"annotation_tools": "torchchord", "data_source": "program"}
    annotations = [
        {"namespace": namespace, "annotation_metadata": about}
        | {"data": [dict(zip(fields, row, strict=True)) for row in rows]}
        | {"time": 0, "duration": duration, "sandbox": {}}
        for namespace, rows in _observations(song).items()
    ]
    document = {
        "file_metadata": {"title": source, "duration": duration, "jams_version": "0.3.5"},
        "annotations": annotations,
        "sandbox": {"warnings": song.warnings} if song.warnings else {},
    }
    return json.dumps(document, indent=1) + "\n"


FORMATS: dict[str, Callable[[Transcription, str], str]] = {
    "lab": _lab,
    "csv": _csv,
    "json": _json,
    "jams": _jams,
}


def format_by_suffix(path: StrPath) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise UsageError(f"{path}: the suffix must be one of {', '.join(FORMATS)}")
    return suffix


def write_labels(song: Transcription, path: StrPath, *, source: str = "") -> None:
    """Write whole or not at all, in the format that the suffix names.

    JSON and JAMS also record ``source``, the recording's name.
    Lead-sheet names become Harte labels.
    """
    check_kind(song, Transcription, "song", "a Transcription")
    check_kind(path, str | os.PathLike, "path", "a path")
    song = replace(song, labels=[to_harte(x) if is_chord(x) else x for x in song.labels])
    write_whole(path, FORMATS[format_by_suffix(path)](song, source).encode())
