"""Audio from standard input, in blocks that are handed on as soon as they have come."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import select
from collections.abc import Callable, Iterator

import av
import numpy as np
import soundfile

from torchchord.core.errors import bad_file, warn_of
from torchchord.io.audio.containers import default_audio, opened
from torchchord.io.paths import STANDARD_INPUT

#: FFmpeg would read seconds ahead to learn the format. Nothing that a stream names may be opened.
_OPTIONS = {"probesize": "4096", "analyzeduration": "1", "protocol_whitelist": "none"}
#: FFmpeg would read WAV in large packets, and stop at a length that a recorder could only guess.
_WAV_OPTIONS = {"max_size": "4096", "ignore_length": "1"}
_PLAIN = {"PCM_U8": "u1", "PCM_16": "<i2", "PCM_32": "<i4", "FLOAT": "<f4"}
_MOST_HEADER = 1 << 20


class Pipe:
    """Reads a file descriptor, and reports the end of the data once ``stopped`` returns True."""

    def __init__(self, descriptor: int, stopped: Callable[[], bool]) -> None:
        self._descriptor, self._stopped, self._ahead = descriptor, stopped, b""

    def peek(self, size: int) -> bytes:
        """The next ``size`` bytes, or all that are left, without consuming them."""
        while len(self._ahead) < size and (more := self._receive(size - len(self._ahead))):
            self._ahead += more
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        """Up to ``size`` bytes, as soon as any have arrived."""
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data or self._receive(size)

    def _receive(self, size: int) -> bytes:
        while not self._stopped():
            if os.name != "posix" or select.select([self._descriptor], [], [], 0.1)[0]:
                return os.read(self._descriptor, size)
        return b""


def raw_blocks(pipe: Pipe, dtype: str, channels: int) -> Iterator[np.ndarray]:
    """(samples, channels) of interleaved samples with no header."""
    size, data = np.dtype(dtype).itemsize * channels, b""
    while more := pipe.read(1 << 15):
        data += more
        whole = len(data) - len(data) % size
        yield np.frombuffer(data[:whole], dtype).reshape(-1, channels)
        data = data[whole:]


def _wav_header(pipe: Pipe) -> bytes | None:
    """The bytes before the samples of a WAV stream, or None for any other stream."""
    head, size = pipe.peek(12), 20
    if head[:4] != b"RIFF" or head[8:] != b"WAVE":
        return None
    while size < _MOST_HEADER and len(head := pipe.peek(size)) == size:
        if head[-8:-4] == b"data":
            return head
        length = int.from_bytes(head[-4:], "little")
        size += 8 + length + length % 2
    return None


def decoded_blocks(pipe: Pipe) -> tuple[int, Iterator[np.ndarray]]:
    """The rate, and (samples, channels) blocks that keep the first frame's rate and channels."""
    # FFmpeg would first search 64 kB of a WAV stream, which at 8 kHz takes eight seconds.
    if header := _wav_header(pipe):
        with contextlib.suppress(soundfile.SoundFileError):
            wav = soundfile.info(io.BytesIO(header + bytes(1024)))
            if wav.subtype in _PLAIN:
                pipe.read(len(header))
                return wav.samplerate, raw_blocks(pipe, _PLAIN[wav.subtype], wav.channels)
    # PyAV warns of an option that the stream's format does not take.
    options = _OPTIONS | _WAV_OPTIONS if pipe.peek(12)[8:] == b"WAVE" else _OPTIONS
    frames = _frames(opened(pipe, STANDARD_INPUT, None, options))
    first = next((frame for frame in frames if not isinstance(frame, float)), None)
    if first is None:
        raise bad_file(STANDARD_INPUT, "no audio could be decoded")
    return first.sample_rate, _blocks(first, frames)


@contextlib.contextmanager
def _errors_named() -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise bad_file(
            STANDARD_INPUT, f"cannot be decoded any further ({error.strerror})"
        ) from None


def _frames(container: av.container.InputContainer) -> Iterator[av.AudioFrame | float]:
    """The decoded frames. A damaged packet gives its length in seconds instead."""
    with container, _errors_named():
        stream = default_audio(container)
        if stream.codec_context is None:
            raise bad_file(STANDARD_INPUT, "FFmpeg has no decoder for its codec")
        stream.codec_context.thread_count = 1  # threads would each hold a frame back
        for index, packet in enumerate(container.demux(stream)):
            try:
                yield from stream.codec_context.decode(packet)
            except av.FFmpegError as error:
                if index:  # a stream may be joined in the middle of a packet
                    warn_of(
                        STANDARD_INPUT, f"a damaged part is heard as silence ({error.strerror})"
                    )
                    yield float((packet.duration or 0) * (packet.time_base or 0))


def _blocks(first: av.AudioFrame, frames: Iterator[av.AudioFrame | float]) -> Iterator[np.ndarray]:
    rate, channels, form = first.sample_rate, first.layout.nb_channels, None
    for frame in itertools.chain([first], frames):
        if isinstance(frame, float):
            yield np.zeros((round(min(frame, 10) * rate), channels), np.float32)
            continue
        if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
            resampler = av.AudioResampler("flt", first.layout, rate)
        frame.pts = None
        with _errors_named():
            parts = resampler.resample(frame)
        yield from (part.to_ndarray().reshape(-1, channels) for part in parts)
