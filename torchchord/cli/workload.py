"""Whether a command's inputs are large enough to repay the second that numba takes to load."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence

from torchchord.core.errors import InputError
from torchchord.io.paths import regular_file_size
from torchchord.kernels.choice import installed, load_numba, setting

LOADING_SECONDS = 1.0
#: The seconds that the kernels save on each byte of a stereo file, by its suffix.
_SAVING_PER_BYTE = dict.fromkeys((".wav", ".aif", ".aiff"), 7.5e-10) | {".flac": 1.2e-9}
#: On MP3 the kernels also save most of the decoding time, and an archive may be full of MP3.
_SAVING_PER_BYTE |= dict.fromkeys(
    (".mp3", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zip", ".parquet", ".arrow"), 4e-8
)
_SAVING_PER_LOSSY_BYTE = 5e-9
#: The kernels save this many times as much when beats are tracked.
_WITH_BEATS = 6


def _saving(path: str) -> float:
    if path == "-":
        return math.inf
    suffix = os.path.splitext(path)[1].lower()
    with contextlib.suppress(InputError):
        return regular_file_size(path) * _SAVING_PER_BYTE.get(suffix, _SAVING_PER_LOSSY_BYTE)
    return 0.0


def is_long_run(paths: Sequence[str], with_beats: bool) -> bool:
    """Whether the kernels would save their loading time, judged by up to 256 of the files."""
    some = paths[:: len(paths) // 256 + 1]
    saving = sum(map(_saving, some)) * len(paths) / max(1, len(some))
    return saving * (_WITH_BEATS if with_beats else 1) >= LOADING_SECONDS


def numba_pays(paths: Sequence[str], with_beats: bool = False) -> bool:
    """Whether a command should use numba for its model. If so, this loads it."""
    # The MP3 reader loads it in any case.
    is_needed = setting() == "on" or any(path.lower().endswith(".mp3") for path in paths)
    return (is_needed or is_long_run(paths, with_beats)) and load_numba()


def numba_is_missed(paths: Sequence[str], with_beats: bool) -> bool:
    return setting() != "off" and not installed("cpu") and is_long_run(paths, with_beats)
