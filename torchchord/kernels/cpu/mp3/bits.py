"""Reading bits, highest first, from 64-bit words."""

from __future__ import annotations

import numpy as np

from torchchord.kernels.cpu.jit import inline

_ONE, _LAST_BIT = np.uint64(1), np.uint64(63)


def as_words(data: np.ndarray) -> np.ndarray:
    """Bytes as at least two words, of which the last is all zeros."""
    whole = len(data) - len(data) % 8
    end = np.frombuffer(data[whole:].tobytes().ljust(16, b"\0"), ">u8")
    return np.concatenate([data[:whole].view(">u8"), end], dtype=np.uint64)


@inline
def peek(words: np.ndarray, place: int) -> np.uint64:
    """The 64 bits from a place on. Any place outside the words, negative too, reads their end."""
    index = min(np.uint64(place) >> np.uint64(6), np.uint64(len(words) - 2))
    shift = np.uint64(place) & _LAST_BIT
    return words[index] << shift | words[index + _ONE] >> _ONE >> (_LAST_BIT - shift)


@inline
def take(bits: np.uint64, count: int) -> tuple[int, np.uint64]:
    """The first 0 to 63 bits as a number, and the bits after them."""
    size = np.uint64(count)
    return np.int64(bits >> _ONE >> (_LAST_BIT - size)), bits << size  # type: ignore[return-value]
