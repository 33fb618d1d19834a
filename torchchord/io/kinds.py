"""Telling which files in a folder are input, and which are covers, labels and the like."""

from __future__ import annotations

import os
import re
from collections.abc import Callable

from torchchord.core.errors import InputError
from torchchord.io.sources import START_BYTES, Encoded, head

#: Files with these suffixes are always tried, so that a damaged file is reported.
_AUDIO = (
    "aac ac3 aif aifc aiff alac amr ape au caf dsf dts flac m4a m4b mka mp2 mp3 mpc oga ogg opus "
    "rf64 spx tta w64 wav wave weba wma wv 3gp avi flv m4v mkv mov mp4 mpeg mpg ogv webm wmv"
).split()
_OTHER = (
    "bak beats bmp csv cue db gif htm html ini jams jpeg jpg json lab log lrc m3u m3u8 mat md mid "
    "midi nfo npy npz part pdf pls png pt py sfv svg svl tif tiff tsv txt webp xml yaml yml zip "
    "arrow bz2 ckpt cls feather gz h5 jsonl parquet pkl pth safetensors tar tgz xz zst"
).split()
_MAGIC = re.compile(rb"RIFF....WAVE|fLaC|OggS|ID3[\2-\4]|FORM....AIF|....ftypM4A", re.DOTALL)
_COMPRESSIONS = {"gz": b"\x1f\x8b\x08", "bz2": b"BZh", "xz": b"\xfd7zXZ", "zst": b"(\xb5/\xfd"}
_ARCHIVE_STARTS = {"zip": b"PK\3\4", "parquet": rb"PAR1", "arrow": rb"ARROW1|\xff{4}...\0.\0\0\0"}
_ARCHIVE_SUFFIXES = {
    "tar": (".tar", ".tgz", ".tbz", ".tbz2", ".txz", ".tar.gz", ".tar.bz2", ".tar.xz", ".tar.zst"),
    "zip": (".zip",),
    "parquet": (".parquet",),
    "arrow": (".arrow", ".feather"),
}

LABEL_SUFFIXES = (".lab", ".jams", ".json", ".csv", ".tsv", ".txt", ".svl")
BEAT_SUFFIXES = (".beats", ".txt", ".csv", ".tsv", ".svl", ".jams")


def has_magic(start: bytes) -> bool:
    """Whether a file starts like a common audio format."""
    return bool(_MAGIC.match(start))


def may_be_mp3(source: Encoded) -> bool:
    """Tells by the first bytes, or else by name, since a clip may start inside a frame."""
    start = head(source, 3)
    return start.startswith((b"ID3", b"\xff")) or bool(start and _suffix(str(source)) == "mp3")


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1][1:].lower()


def has_audio_suffix(name: str) -> bool:
    return _suffix(name) in _AUDIO


def is_tar_header(start: bytes) -> bool:
    return start[257:START_BYTES] == b"ustar"


def compression_of(start: bytes) -> str | None:
    """The usual suffix of the compression that a file starts with."""
    if is_tar_header(start):  # the first member's name may start like a compression
        return None
    return next((kind for kind, mark in _COMPRESSIONS.items() if start.startswith(mark)), None)


def without_compression(name: str) -> str:
    return os.path.splitext(name)[0] if _suffix(name) in _COMPRESSIONS else name


def suffix_to_count(name: str) -> str:
    """What a member that is no recording counts as: ``.json``, ``.json.gz`` or ``._*``."""
    base = os.path.basename(name).lower()
    stem = os.path.splitext(without_compression(base))[0]
    return "._*" if base.startswith("._") else base.removeprefix(stem) or "without a suffix"


def archive_kind_by_name(name: str) -> str | None:
    found = (kind for kind, ends in _ARCHIVE_SUFFIXES.items() if name.lower().endswith(ends))
    return next(found, None)


def archive_kind(source: Encoded) -> str | None:
    """Tells by content, or else by name, so that a damaged archive is reported as an archive."""
    if is_tar_header(start := head(source)) or compression_of(start):
        return "tar"
    if has_magic(start):
        return None
    found = (kind for kind, mark in _ARCHIVE_STARTS.items() if re.match(mark, start, re.DOTALL))
    return next(found, None) or archive_kind_by_name(str(source))


def looks_like_audio(name: str, start: Callable[[], bytes]) -> bool | None:
    """Tells by a file's name, or else by its first bytes. None means that FFmpeg must try it."""
    if os.path.basename(name).startswith("._"):  # macOS keeps a file's attributes there
        return False
    if has_audio_suffix(name) or has_magic(start()):
        return True
    return False if _suffix(name) in _OTHER else None


def is_audio(path: str) -> bool:
    verdict = looks_like_audio(path, lambda: head(path))
    return os.path.isfile(path) and opens_as_audio(path) if verdict is None else verdict


def opens_as_audio(source: Encoded) -> bool:
    from torchchord.io.audio.containers import default_audio, open_container

    try:
        with open_container(source) as container:
            return bool(default_audio(container).codec_context.sample_rate)
    except (InputError, AttributeError):
        return False


def is_chroma(path: str) -> bool:
    """Tells by name, or else by the count of columns: Billboard has ``tuning.csv`` files too."""
    name = os.path.basename(path).lower()
    if not name.endswith((".csv", ".tsv", ".txt")):
        return False
    if "bothchroma" in name:
        return True
    lines = head(path, 8192).replace(b"\0", b"").splitlines()
    return any(len(re.findall(rb"\d[,;\t ]", line)) >= 24 for line in lines)


def is_features(path: str) -> bool:
    return _suffix(path) == "npz"


def is_labels(path: str) -> bool:
    """Whether a file has the suffix of a label file, and holds neither audio nor chroma."""
    return path.lower().endswith(LABEL_SUFFIXES) and not is_audio(path) and not is_chroma(path)
