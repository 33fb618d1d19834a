"""A recording is a file, named bytes or named samples. These functions serve all three."""

from __future__ import annotations

import io
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np

from torchchord.core.errors import InputError, UsageError, bad_file
from torchchord.dsp.samples import as_array, has_16_bit_values
from torchchord.io.paths import StrPath, regular_file_size


@dataclass(frozen=True, eq=False)
class _Named:
    #: The name is for messages. Its suffix also helps FFmpeg to tell a format that has no header.
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class NamedBytes(_Named):
    """The bytes of an audio file, held in memory."""

    data: bytes = field(repr=False)


@dataclass(frozen=True, eq=False)
class NamedSamples(_Named):
    """Samples with one axis, or with two axes of which the shorter is the channels."""

    samples: np.ndarray = field(repr=False)
    rate: int


#: So many of a file's first bytes tell its kind.
START_BYTES = 262
Encoded = StrPath | NamedBytes
Source = Encoded | NamedSamples


def open_bytes(source: Encoded) -> BinaryIO:
    return io.BytesIO(source.data) if isinstance(source, NamedBytes) else open(source, "rb")


def size_of(source: Encoded) -> int:
    return len(source.data) if isinstance(source, NamedBytes) else regular_file_size(source)


def head(source: Encoded, size: int = START_BYTES) -> bytes:
    """The first bytes. It is empty for an unreadable file, and for a pipe, which could block."""
    if isinstance(source, NamedBytes):
        return source.data[:size]
    try:
        with open(source, "rb") if os.path.isfile(source) else io.BytesIO() as file:
            return file.read(size)
    except OSError:
        return b""


def as_source(audio: Any, sample_rate: int | None = None, name: str = "the audio") -> Source:
    """Converts any recording that a caller may pass. ``name`` is used if it has no name."""
    if isinstance(audio, InputError):  # read_archive yields it for a member that cannot be read
        raise audio
    if isinstance(audio, NamedBytes | NamedSamples):
        return audio
    if hasattr(audio, "get_all_samples"):  # torchcodec's decoder, which ``datasets`` hands out
        decoded = audio.get_all_samples()
        audio = {"array": decoded.data, "sampling_rate": decoded.sample_rate}
    if isinstance(audio, str | os.PathLike):
        source: Source = os.fsdecode(audio)
    elif isinstance(audio, bytes | bytearray | memoryview):
        source = NamedBytes(name, bytes(audio))
    elif isinstance(audio, Mapping):
        source = _from_hugging_face(audio, name)
    elif hasattr(audio, "read"):
        source = _from_file_object(audio, name)
    else:
        return _from_samples(audio, sample_rate, name)
    if sample_rate is not None:
        raise UsageError("sample_rate is for arrays; a file brings its own")
    return source


def _from_hugging_face(value: Mapping[str, Any], name: str) -> Source:
    path = value.get("path") and os.fsdecode(value["path"])
    if value.get("bytes") is not None:
        return NamedBytes(path or name, bytes(value["bytes"]))
    if value.get("array") is not None:
        return _from_samples(value["array"], value.get("sampling_rate"), path or name)
    if not path:
        raise UsageError("a dict of audio needs 'bytes', 'path', or 'array' and 'sampling_rate'")
    return path


def _from_file_object(file: Any, name: str) -> NamedBytes:
    name = own if isinstance(own := getattr(file, "name", None), str) else name
    try:
        data = None if isinstance(file, io.TextIOBase) else file.read()
    except (OSError, ValueError) as error:
        raise bad_file(name, error) from None
    if not isinstance(data, bytes | bytearray):
        raise UsageError("a file of audio must be opened in binary mode, with 'rb'")
    return NamedBytes(name, bytes(data))


def _from_samples(audio: Any, rate: Any, name: str) -> NamedSamples:
    listed = isinstance(audio, list | tuple)
    if listed and audio and isinstance(audio[0], str | os.PathLike | bytes | Mapping):
        raise UsageError("this takes one recording; for several, use transcribe_many")
    if not (listed or hasattr(audio, "__array__") or hasattr(audio, "__len__")):
        kinds = "a path, bytes, a binary file, a Hugging Face audio value or samples"
        raise UsageError(f"audio must be {kinds}, not {type(audio).__name__}")
    if rate is None:
        raise UsageError("an array or tensor needs its sample_rate")
    if not isinstance(rate, numbers.Real):
        raise UsageError(f"sample_rate must be a number, not {type(rate).__name__}")
    samples = as_array(audio)
    if samples.dtype == np.int32 and has_16_bit_values(samples.ravel("K")):
        samples = samples / np.float32(2**15)
    return NamedSamples(name, samples, rate)  # type: ignore[arg-type]
