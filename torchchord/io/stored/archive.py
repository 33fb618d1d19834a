"""The container of weights and stored features: ``.npz``, versioned, never pickled."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchchord.errors import bad_file
from torchchord.io.paths import StrPath, regular_file_size

FORMAT_VERSION = 1


def archive_bytes(kind: str, arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, format_version=FORMAT_VERSION, kind=kind, **arrays)
    return buffer.getvalue()


def read_archive(path: StrPath, kind: str, *required: str) -> dict[str, np.ndarray]:
    regular_file_size(path)
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        version, found = int(arrays.pop("format_version")), str(arrays.pop("kind"))
    except OSError as error:
        raise bad_file(path, error) from None
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise bad_file(path, f"not a torchchord {kind} file, or a damaged one") from None
    if version > FORMAT_VERSION:
        raise bad_file(path, f"format version {version} is newer than this torchchord; upgrade it")
    if found != kind or any(name not in arrays for name in required):
        raise bad_file(path, f"not a torchchord {kind} file")
    return arrays
