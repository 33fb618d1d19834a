"""How large some work is, judged before any of it is read."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

#: The seconds that the CPU's kernels save, in all stages.
SAVING_PER_SAMPLE = 3e-9
#: By suffix, for stereo files. On MP3 the kernels also spare most of the decoding.
_SAVING_PER_BYTE = dict.fromkeys((".wav", ".aif", ".aiff"), SAVING_PER_SAMPLE / 4)
_SAVING_PER_BYTE |= {".flac": SAVING_PER_SAMPLE / 2.5, ".mp3": 4e-8}
_SAVING_PER_LOSSY_BYTE = SAVING_PER_SAMPLE / 0.6


def numba_saving(paths: Sequence[str]) -> float:
    """In seconds, from the sizes of up to 256 of the files."""
    some, saving = paths[:: len(paths) // 256 + 1], 0.0
    for path in some:
        with contextlib.suppress(OSError, ValueError):
            suffix = os.path.splitext(path)[1].lower()
            saving += os.path.getsize(path) * _SAVING_PER_BYTE.get(suffix, _SAVING_PER_LOSSY_BYTE)
    return saving * len(paths) / max(1, len(some))
