"""Weights and features on disk: ``.npz`` archives that have a version and hold no pickle."""

from __future__ import annotations

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from zipfile import ZipInfo

import numpy as np
from numpy.lib import format as npy

from torchchord.core.errors import InputError, bad_file
from torchchord.core.limits import MAX_ARCHIVE_BYTES, MAX_ARRAYS, MAX_INFLATION
from torchchord.io.atomic import write_whole
from torchchord.io.paths import StrPath, regular_file_size

#: The format version of each kind of archive that is past version 1.
_VERSIONS = {"features": 2}
#: What numpy and zipfile raise on bytes that are not what they claim.
_DAMAGED = (
    *(ValueError, TypeError, KeyError, EOFError, OverflowError, RuntimeError, SyntaxError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


def archive_bytes(kind: str, arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, format_version=_VERSIONS.get(kind, 1), kind=kind, **arrays)
    return buffer.getvalue()


def read_archive(path: StrPath, kind: str, *required: str) -> dict[str, np.ndarray]:
    size = regular_file_size(path)
    try:
        with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
            members = _within_limits(archive.infolist(), size, path)
            arrays = {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}
        version, found = int(arrays.pop("format_version")), str(arrays.pop("kind"))
    except InputError:
        raise
    except _DAMAGED:
        raise bad_file(path, f"not a torchchord {kind} file, or a damaged one") from None
    except OSError as error:
        raise bad_file(path, error) from None
    if version > _VERSIONS.get(found, 1):
        raise bad_file(path, f"format version {version} is newer than this torchchord; upgrade it")
    if found != kind or any(name not in arrays for name in required):
        raise bad_file(path, f"not a torchchord {kind} file")
    return arrays


def _within_limits(members: list[ZipInfo], size: int, path: StrPath) -> list[ZipInfo]:
    """zipfile stops at a member's stated size, so the stated sizes bound the memory."""
    if len(members) > MAX_ARRAYS:
        raise bad_file(path, f"over the limit of {MAX_ARRAYS} arrays")
    unpacked = sum(member.file_size for member in members)
    if unpacked > (limit := max(MAX_ARCHIVE_BYTES, MAX_INFLATION * size)):
        cause = f"it unpacks to {unpacked >> 20} MB, over the limit of {limit >> 20} MB"
        raise bad_file(path, cause)
    return members


def _array(archive: zipfile.ZipFile, member: ZipInfo) -> np.ndarray:
    """numpy allocates what a header asks for before it reads, so the header is checked first."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("numpy writes no such member, and zipfile unpacks it without a bound")
    with archive.open(member) as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
            raise ValueError("the header asks for more than is there")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


@dataclass(frozen=True)
class Weights:
    method: str
    options: dict[str, Any]
    labels: list[str]
    arrays: dict[str, np.ndarray]


def read_weights(path: StrPath) -> Weights:
    arrays = read_archive(path, "weights", "recipe")
    try:
        recipe = json.loads(str(arrays.pop("recipe")))
        weights = Weights(recipe["method"], dict(recipe["options"]), list(recipe["labels"]), arrays)
        broken = [name for name, a in arrays.items() if (np.isnan(a) | np.isposinf(a)).any()]
    except (ValueError, TypeError, KeyError):
        raise bad_file(path, "a damaged weights file") from None
    if broken:
        raise bad_file(path, f"{broken[0]} holds values that are not finite")
    return weights


def write_weights(path: StrPath, weights: Weights) -> None:
    recipe = {"method": weights.method, "options": weights.options, "labels": weights.labels}
    arrays = weights.arrays | {"recipe": np.array(json.dumps(recipe))}
    write_whole(path, archive_bytes("weights", arrays))
