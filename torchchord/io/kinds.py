"""Telling which files in a folder are input, and which are covers, labels and the like."""

from __future__ import annotations

import os
import re
from collections.abc import Callable

from torchchord.core.errors import InputError
from torchchord.io.sources import Encoded, head

#: These are always tried, so that a damaged one is reported rather than passed over.
_AUDIO = (
    "aac ac3 aif aifc aiff alac amr ape au caf dsf dts flac m4a m4b mka mp2 mp3 mpc oga ogg opus "
    "rf64 spx tta w64 wav wave wma wv 3gp avi flv m4v mkv mov mp4 mpeg mpg ogv webm wmv"
).split()
_OTHER = (
    "bak beats bmp csv cue db gif htm html ini jams jpeg jpg json lab log lrc m3u m3u8 mat md mid "
    "midi nfo npy npz part pdf pls png pt py sfv svg svl tif tiff tsv txt webp xml yaml yml zip "
    "bz2 gz jsonl parquet tar tgz xz zst"
).split()
_MAGIC = re.compile(rb"RIFF....WAVE|fLaC|OggS|ID3[\2-\4]|FORM....AIF|....ftypM4A", re.DOTALL)

LABEL_SUFFIXES = (".lab", ".jams", ".json", ".csv", ".tsv", ".txt", ".svl")
BEAT_SUFFIXES = (".beats", ".txt", ".csv", ".tsv", ".svl", ".jams")


def has_magic(start: bytes) -> bool:
    """Whether a file starts like a common audio format."""
    return bool(_MAGIC.match(start))


def may_be_mp3(source: Encoded) -> bool:
    """By its start, or else by its name: a clip may have been cut in the middle of a frame."""
    start = head(source, 3)
    return start.startswith((b"ID3", b"\xff")) or bool(start and _suffix(str(source)) == "mp3")


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1][1:].lower()


def has_audio_suffix(name: str) -> bool:
    return _suffix(name) in _AUDIO


def is_audio_member(name: str, start: Callable[[], bytes]) -> bool:
    """Of a file in an archive, whose first bytes are read only if its name does not tell."""
    if name.endswith("/") or name.rpartition("/")[2].startswith("._"):
        return False
    return has_audio_suffix(name) or (_suffix(name) not in _OTHER and has_magic(start()))


def is_audio(path: str) -> bool:
    if has_audio_suffix(path) or has_magic(head(path, 12)):
        return True
    if _suffix(path) in _OTHER or not os.path.isfile(path):
        return False

    from torchchord.io.audio.containers import default_audio, open_container

    try:
        with open_container(path) as container:
            return bool(default_audio(container).codec_context.sample_rate)
    except (InputError, AttributeError):
        return False


def is_chroma(path: str) -> bool:
    """By name, or else by width: Billboard keeps a ``tuning.csv`` beside each chroma file."""
    name = os.path.basename(path).lower()
    if not name.endswith((".csv", ".tsv", ".txt")):
        return False
    if "bothchroma" in name:
        return True
    lines = head(path, 8192).replace(b"\0", b"").splitlines()
    return any(len(re.findall(rb"\d[,;\t ]", line)) >= 24 for line in lines)


def is_labels(path: str) -> bool:
    """By name, unless it holds audio or chroma."""
    return path.lower().endswith(LABEL_SUFFIXES) and not is_audio(path) and not is_chroma(path)
