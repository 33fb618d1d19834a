"""Cheap hashes that tell whether a recording has changed, without reading all of it."""

from __future__ import annotations

import hashlib
import io
from typing import BinaryIO

import numpy as np

from torchchord.core.errors import bad_file
from torchchord.io.paths import StrPath
from torchchord.io.sources import NamedBytes, NamedSamples, Source, size_of
from torchchord.io.text import read_text

#: A fingerprint hashes the size, and evenly spaced blocks: one for each 64 kB, but from 8 to 32.
#: Tables and manifests store fingerprints, so with other numbers no earlier result would match.
_BLOCK_BYTES, _BYTES_APART, _FEWEST_BLOCKS, _MOST_BLOCKS = 1024, 1 << 16, 8, 32


def short_hash(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def fingerprint(source: Source) -> str:
    """A short hash of a file's size and of some of its bytes, or of all the samples of an array.

    The name and the date play no part, so a copy of a file has the same fingerprint.
    """
    if isinstance(source, NamedSamples):
        return short_hash(np.ascontiguousarray(source.samples).data) + f"@{source.rate}"
    if isinstance(source, NamedBytes):
        return _of_blocks(io.BytesIO(source.data), 0, len(source.data))
    return span_fingerprint(source, 0, size_of(source))


def text_fingerprint(path: StrPath) -> str:
    """A hash of all of a file's text, for a small file in which a user may edit one digit."""
    return short_hash(read_text(path).encode())


def span_fingerprint(path: StrPath, start: int, size: int) -> str:
    """The fingerprint that a part of a file would have as a file of its own."""
    try:
        with open(path, "rb", buffering=0) as file:
            return _of_blocks(file, start, size)
    except OSError as error:
        raise bad_file(path, error) from None


def _of_blocks(file: BinaryIO, start: int, size: int) -> str:
    block, parts = min(size, _BLOCK_BYTES), [str(size).encode()]
    count = min(max(size // _BYTES_APART, _FEWEST_BLOCKS), _MOST_BLOCKS)
    for index in range(count):
        file.seek(start + (size - block) * index // (count - 1))
        parts.append(file.read(block))
    return short_hash(b"".join(parts))
