"""Reading a table's rows as transcriptions."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchchord.chords.transcription import CONFIDENCES, Transcription
from torchchord.core.errors import bad_file, check_kind, first_line, warn_of
from torchchord.core.metre import parse_signature
from torchchord.io.paths import StrPath
from torchchord.io.sources import head
from torchchord.io.stored import table


def _song(row: table.Row) -> Transcription:
    def array(name: str) -> np.ndarray | None:
        return None if row.get(name) is None else np.array(row[name], float)

    numbers: dict[str, Any] = {
        name: float(row[name]) for name in ("tuning", *CONFIDENCES) if row.get(name) is not None
    }
    _, beat_length = parse_signature(row.get("time_signature")) or (None, 1.0)
    return Transcription(
        row["intervals"],
        list(row["labels"]),
        array("confidences"),
        key=row.get("key"),
        beats=array("beats"),
        bars=array("bars"),
        beat_length=beat_length,
        warnings=tuple(row.get("warnings") or ()),
        keys=tuple((float(k["start"]), float(k["end"]), k["key"]) for k in row.get("keys") or ()),
        id=str(row["id"]),
        metadata={n: row[n] for n in row if n in table.OF_SAMPLE or n not in table.OUR_COLUMNS},
        **numbers,
    )


def read_table(path: StrPath) -> Iterator[Transcription]:
    """Yields the rows of a table from ``--table``, in Parquet or JSON Lines, as it reads them.

    Each has its ``id``. Its ``metadata`` holds ``archive``, ``sample_key``, ``row``, and any column
    that was kept or added. The rows of failed recordings are left out, with one ``InputWarning``.
    """
    check_kind(path, str | os.PathLike, "path", "the path of one table")
    path, failed = os.fspath(path), 0
    is_parquet = table.is_parquet(path) or head(path, 4) == b"PAR1"
    for place, row in (table.parquet_rows if is_parquet else table.json_rows)(path):
        table.check_version(row, path, place)
        try:
            song = None if row.get("error") else _song(row)
        except KeyError as error:
            raise bad_file(path, f"not a table of chords: {error} is missing", place) from None
        except (AttributeError, TypeError, ValueError) as error:
            raise bad_file(path, f"not a row of chords ({first_line(error)})", place) from None
        failed += song is None
        yield from () if song is None else [song]
    if failed:
        warn_of(path, f"left out the rows of recordings that failed: {failed}")
