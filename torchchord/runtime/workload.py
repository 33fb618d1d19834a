"""How large some work is, judged before any of it is read."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Sequence

from torchchord.core.errors import InputError
from torchchord.io.kinds import may_be_mp3
from torchchord.io.paths import is_standard_input
from torchchord.io.sources import NamedBytes, NamedSamples, Source, size_of
from torchchord.kernels.choice import choose_numba

#: The seconds that the CPU's kernels save, in all stages.
_SAVING_PER_SAMPLE = 3e-9
#: By suffix, for stereo files. On MP3 the kernels also spare most of the decoding.
_SAVING_PER_BYTE = dict.fromkeys((".wav", ".aif", ".aiff"), _SAVING_PER_SAMPLE / 4)
_SAVING_PER_BYTE |= {".flac": _SAVING_PER_SAMPLE / 2.5, ".mp3": 4e-8}
#: An archive may be full of MP3. If it is not, the wrong choice costs a second.
_SAVING_PER_BYTE |= dict.fromkeys(
    (".tar", ".tgz", ".gz", ".bz2", ".xz", ".zip", ".parquet"), _SAVING_PER_BYTE[".mp3"]
)
_SAVING_PER_LOSSY_BYTE = _SAVING_PER_SAMPLE / 0.6
#: Times as much where beats are tracked.
_WITH_BEATS = 6


def _saving(source: Source) -> float:
    if isinstance(source, NamedSamples):
        return _SAVING_PER_SAMPLE * max(source.samples.shape)
    if isinstance(source, str) and is_standard_input(source):
        return math.inf
    suffix = os.path.splitext(str(source))[1].lower()
    if isinstance(source, NamedBytes) and may_be_mp3(source):
        suffix = ".mp3"
    with contextlib.suppress(InputError):
        return size_of(source) * _SAVING_PER_BYTE.get(suffix, _SAVING_PER_LOSSY_BYTE)
    return 0.0


def numba_saving(sources: Sequence[Source], track: bool = False) -> float:
    """In seconds, from the sizes of up to 256 of the recordings."""
    some = sources[:: len(sources) // 256 + 1]
    return (
        sum(map(_saving, some)) * (_WITH_BEATS if track else 1) * len(sources) / max(1, len(some))
    )


def numba_pays(sources: Sequence[Source], track: bool = False) -> bool:
    return choose_numba(numba_saving(sources, track))
