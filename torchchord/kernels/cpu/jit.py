"""How every CPU kernel is compiled, and kept for the next run."""

from __future__ import annotations

import contextlib
import functools
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Sums may be reordered, which vectorises them. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}
_FILES = sorted(path for kind in ("py", "txt") for path in Path(__file__).parent.rglob(f"*.{kind}"))
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in _FILES))


class _CheckedCache:
    """A function's cache files, of which a damaged one counts as absent and is written anew.

    numba takes no lock, so two processes may give one file's name to different signatures. It also
    runs whatever machine code it finds. So each entry holds its own key, and a checksum. That
    covers the kernels' sources too: numba watches a function's own file, but not its helpers'.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: object) -> Any:
        with contextlib.suppress(Exception):  # unpickling may raise anything
            checksum, entry = self._files.load(key)
            if zlib.crc32(entry, _SOURCES) == checksum and (found := pickle.loads(entry))[0] == key:
                return found[1]
        return None

    def save(self, key: object, data: object) -> None:
        entry = numba.core.serialize.dumps((key, data))
        with contextlib.suppress(OSError):  # such as a full disk
            try:
                self._files.save(key, (zlib.crc32(entry, _SOURCES), entry))
            except Exception:  # the index is damaged
                self.flush()
                self._files.save(key, (zlib.crc32(entry, _SOURCES), entry))


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Cached beside the source or, in a read-only install, in the user's cache folder."""
    try:
        kernel = numba.njit(cache=True, **_OPTIONS, **options)(function)
        cache = kernel._cache  # noqa: SLF001
        cache._cache_file = _CheckedCache(cache._cache_file)  # noqa: SLF001
    except (RuntimeError, AttributeError):  # neither can be written to, or numba has changed
        return numba.njit(**_OPTIONS, **options)(function)
    return kernel


#: For a kernel that makes no array. numba then skips its reference counting, which is slow.
jit_in_place = functools.partial(jit, _nrt=False)

#: For a kernel's helpers, which become part of it.
inline: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", **_OPTIONS)
