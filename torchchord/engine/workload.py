"""How large some work is, judged before any of it is read."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

#: The seconds that the CPU's kernels save, in all stages.
SAVING_PER_SAMPLE = 3e-9
#: Of stereo files. Lossy ones take about 0.6.
_BYTES_PER_SAMPLE = {".wav": 4, ".aif": 4, ".aiff": 4, ".flac": 2.5}


def numba_saving(paths: Sequence[str]) -> float:
    """In seconds, from the sizes of up to 256 of the files."""
    some, samples = paths[:: len(paths) // 256 + 1], 0.0
    for path in some:
        with contextlib.suppress(OSError, ValueError):
            suffix = os.path.splitext(path)[1].lower()
            samples += os.path.getsize(path) / _BYTES_PER_SAMPLE.get(suffix, 0.6)
    return SAVING_PER_SAMPLE * samples * len(paths) / max(1, len(some))
