"""Reading only the low band of a regular MP3 file, with the same times as FFmpeg gives.

This imports numba. Whatever is not plainly regular is left to FFmpeg, with its warnings and errors.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from torchchord.core import limits
from torchchord.dsp.downmix import HIGHEST_HZ, LOWEST_HZ, Downmix
from torchchord.dsp.framing import Framing
from torchchord.io.kinds import has_magic
from torchchord.kernels.cpu.mp3.decoder import Mp3Decoder
from torchchord.kernels.cpu.mp3.frames import GRANULE, Format, find_frames, format_of

#: With more of the 32 subbands, little would be gained.
_MOST_SUBBANDS = 16
#: The most bytes in a frame, and the fewest frames that FFmpeg surely recognises as MP3.
_LONGEST_FRAME, _FEWEST_FRAMES = 1441, 8
#: Samples by which any decoder's output is late.
_DECODER_DELAY = 529
#: Only the low band of a block is ever held, so a large block still fits in the cache.
_BLOCK_SAMPLES = 1 << 21


class IrregularError(Exception):
    """FFmpeg must read the file, from its start."""


class Stream(NamedTuple):
    format: Format
    #: Where its frames lie, in bytes.
    start: int
    stop: int
    #: The bytes in the whole file.
    size: int
    #: What an encoder's header says: the number of frames, and the samples to drop at each end.
    frames: int | None = None
    delay: int = 0
    padding: int = 0


def _bytes_at(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(max(0, start))
    return file.read(size) if start >= 0 else b""


def _after_id3(file: BinaryIO) -> int:
    start = 0
    while len(tag := _bytes_at(file, start, 10)) == 10 and tag[:3] == b"ID3":
        if not 2 <= tag[3] <= 4 or max(tag[6:]) > 127:
            raise IrregularError
        size = sum(byte << 7 * place for place, byte in enumerate(tag[:5:-1]))
        start += 10 + size
        if tag[3] == 4 and tag[5] & 16:
            if _bytes_at(file, start, 3) != b"3DI":
                raise IrregularError
            start += 10
    return start


def _before_tags(file: BinaryIO) -> int:
    """Where an APE tag and an ID3v1 tag at the end start."""
    stop = file.seek(0, os.SEEK_END)
    stop -= 128 if _bytes_at(file, stop - 128, 3) == b"TAG" else 0
    footer = _bytes_at(file, stop - 32, 32)
    start = stop - 32 - int.from_bytes(footer[12:16], "little")
    return start if footer[:8] == b"APETAGEX" == _bytes_at(file, start, 8) else stop


def _first_frames(data: bytes) -> tuple[int, Format, list[int]]:
    """Where a run of frames starts, their format, and the edges of the first ones.

    Before the run may lie the rest of a frame that was cut, or zeros.
    """
    start, latest, seen = -1, len(data) - len(data.lstrip(b"\0")) + _LONGEST_FRAME, set()
    while not has_magic(data) and 0 <= (start := data.find(b"\xff", start + 1)) <= latest:
        if format := format_of(data[start : start + 4]):
            edges, _ = find_frames(np.frombuffer(data, np.uint8)[start:], format, _FEWEST_FRAMES)
            # After a header of the same kind, this may be the run that follows some damage.
            if len(edges) > _FEWEST_FRAMES and format.shared not in seen:
                return start, format, edges.tolist()
            seen.add(format.shared)
    raise IrregularError


def _with_header(stream: Stream, frame: bytes) -> Stream:
    """Apply the encoder's header, if the first frame holds a header instead of sound."""
    tag, after = frame[4 + stream.format.side_bytes :], stream.start + len(frame)
    if frame[36:42] == b"VBRI\0\1":
        frames = int.from_bytes(frame[50:54])
        if not frames:
            raise IrregularError
        return stream._replace(start=after)
    if tag[:4] not in (b"Xing", b"Info"):
        return stream
    flags, frames = int.from_bytes(tag[4:8]), int.from_bytes(tag[8:12])
    stated = int.from_bytes(tag[12:16]) if flags & 2 else 0
    if not (flags & 1 and frames):
        raise IrregularError
    lame = tag[8 + sum(size for bit, size in enumerate((4, 4, 100, 4)) if flags >> bit & 1) :]
    if lame[:4] not in (b"LAME", b"Lavf", b"Lavc"):
        return stream._replace(start=after, frames=frames)
    delay, padding = divmod(int.from_bytes(lame[21:24]), 1 << 12)
    # FFmpeg takes a file that is much larger than stated for joined files, and trims no end.
    joined = stated and stream.size - stream.start - 4 - stated > stated >> 4
    padding = 0 if joined else max(0, padding - _DECODER_DELAY)
    return stream._replace(
        start=after, frames=frames, delay=delay + _DECODER_DELAY, padding=padding
    )


def _most_frames(format: Format) -> int:
    return limits.MAX_SECONDS * format.sample_rate // (GRANULE * format.granules)


def find_stream(file: BinaryIO) -> Stream:
    """Raises ``IrregularError`` for anything but an MP3 stream between known tags."""
    start, stop = _after_id3(file), _before_tags(file)
    head = _bytes_at(file, start, min(1 << 15, max(0, stop - start)))
    junk, format, edges = _first_frames(head)
    stream = Stream(format, start + junk, stop, file.seek(0, os.SEEK_END))
    # FFmpeg looks for the encoder's header only straight after the tags.
    if any(name in head[:junk] for name in (b"Xing", b"Info", b"VBRI")):
        raise IrregularError
    stream = stream if junk else _with_header(stream, head[: edges[1]])
    # FFmpeg then passes over frames until two in a row have the same mode and flags.
    one, other = edges[stream.start > start + junk :][:2]
    if (head[junk + one + 3] ^ head[junk + other + 3]) & 0xCF:
        raise IrregularError
    # FFmpeg's path refuses a file that is too long without decoding it.
    if (stream.frames or (stop - start) * _FEWEST_FRAMES / edges[-1]) > _most_frames(format):
        raise IrregularError
    return stream


def _subbands(hertz: float, framing: Framing) -> int:
    """How many subbands reach up to ``hertz``, with half a subband to spare for filter slopes."""
    subbands = math.ceil(64 * hertz / framing.sample_rate + 0.5)
    if subbands > _MOST_SUBBANDS or framing.factor == 1:
        raise IrregularError
    return subbands


def downsampled(
    file: BinaryIO, stream: Stream, framing: Framing, hertz: float
) -> Iterator[tuple[np.ndarray, int]]:
    """Blocks of downsampled mono, exact up to ``hertz``, each with the song's samples so far.

    The first output is centred on the song's first sample. Any block may raise ``IrregularError``.
    """
    format, factor, downmix = stream.format, framing.factor, Downmix(framing.sample_rate)
    decoder = Mp3Decoder(format, _subbands(hertz, framing), framing.taps, factor, stream.delay)
    size, most = GRANULE * format.granules, stream.frames or _most_frames(format)
    frames = made = 0
    total = most * size - stream.delay - stream.padding
    for data, edges in _blocks(file, stream, _BLOCK_SAMPLES // size):
        count, signs = len(edges) - 1, np.ones(len(edges) - 1)
        if frames + count > most or not decoder.read(data, edges):
            raise IrregularError
        if format.channels == 2:
            # The frame in which a probe ends stands for that probe.
            skipped = 0 if frames else stream.delay
            probed = (np.array(downmix.advance(count * size - skipped), int) + skipped - 1) // size
            _, right = downmix.signs(decoder.spectra(probed, LOWEST_HZ, HIGHEST_HZ))
            signs[:] = right[np.searchsorted(probed, np.arange(count), "right")]
        frames += count
        if (block := decoder.decode(signs)) is None:
            raise IrregularError
        block = block[: max(0, math.ceil(total / factor) - made)]
        made += len(block)
        yield block, min(total, made * factor)
    total = min(total, frames * size)
    if stream.frames not in (None, frames) or total <= 0:
        raise IrregularError
    yield decoder.flush()[: math.ceil(total / factor) - made], total


def _blocks(file: BinaryIO, stream: Stream, frames: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of bytes, each with the edges of the at most ``frames`` frames that it holds."""
    start = stream.start
    while start < stream.stop:
        data = _bytes_at(file, start, min(frames * _LONGEST_FRAME, stream.stop - start))
        edges, follows = find_frames(array := np.frombuffer(data, np.uint8), stream.format, frames)
        if len(edges) == 1:
            if not follows or stream.frames is not None:
                raise IrregularError
            # The file was cut within its last frame, which FFmpeg reads as if zeros followed.
            array = np.pad(array, (0, _LONGEST_FRAME))
            edges = find_frames(array, stream.format, 1)[0]
        yield array, edges
        start += int(edges[-1])
