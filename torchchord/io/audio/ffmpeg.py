"""Decoding with the FFmpeg that PyAV carries."""

from __future__ import annotations

import itertools
import operator
import os
from collections.abc import Iterator
from typing import Any

import av
import numpy as np

from torchchord.errors import InputError, bad_file
from torchchord.io.audio.ogg import ogg_links
from torchchord.io.paths import StrPath
from torchchord.lowering.downmix import Channels

#: Formats that point at other files or at a network, and hold no sound of their own.
_PLAYLISTS = {"hls", "applehttp", "concat", "dash", "imf", "sdp", "rtsp", "rtp"}
#: Formats whose stated length is counted. Elsewhere it is a guess from the bit rate.
_COUNTED = {"flac", "mov", "matroska", "aiff", "caf", "ogg", "wv", "ape", "tta", "w64", "au"}
#: A jump in the time stamps within these seconds is lost audio. A longer one is a splice.
_LOST = (0.1, 600.0)
#: Demuxing, decoding and gathering each run faster for a while than in turns.
_PACKETS_AT_ONCE = 32
_SAMPLES = operator.attrgetter("samples")
#: Sample formats that need no conversion.
_READY = {"flt": "f4", "fltp": "f4", "s16": "i2", "s16p": "i2", "s32": "i4", "s32p": "i4"}


def open_container(
    path: StrPath, *, to_the_end: bool = False, span: tuple[int, int] | None = None
) -> av.container.InputContainer:
    """Open a local file, or a span of its bytes. No other protocol is allowed to what it names."""
    name, options = "file:" + os.path.abspath(path), {"protocol_whitelist": "file"}
    if to_the_end:
        options["ignore_length"] = "1"
    if span:
        name = f"subfile,,start,{span[0]},end,{span[1]},,:{name}"
        options["protocol_whitelist"] = "file,subfile"
    try:
        container = av.open(name, container_options=options, metadata_errors="ignore")
    except (av.FFmpegError, OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise bad_file(path, f"not audio that can be decoded ({cause})") from None
    playlist = _PLAYLISTS & set(container.format.name.split(","))
    if playlist or not container.streams.audio:
        container.close()
        raise bad_file(
            path, "a playlist, not audio" if playlist else "the file has no audio stream"
        )
    return container


class Decoder:
    """The first audio stream as blocks, all at the rate of its first frame."""

    def __init__(self, path: StrPath, block: int, *, to_the_end: bool = False) -> None:
        # FFmpeg stops where a chained Ogg file changes rate or channels, so each link opens anew.
        self._path, self._block, self._links = path, block, ogg_links(path)
        first = self._links.pop(0) if self._links else None
        self._container = open_container(path, to_the_end=to_the_end, span=first)
        #: What went wrong while decoding, and the seconds of silence that stand in for it.
        self.fault, self.lost_seconds = "", 0.0
        self.promised_seconds = self._promised_seconds()
        self._frames = self._decode()
        self._first = next(self._frames, [])
        if not self._first:
            self.close()
            raise bad_file(path, f"no audio could be decoded ({self.fault or 'there is none'})")
        self.rate, self.channels = self._first[0].sample_rate, self._first[0].layout.nb_channels

    def close(self) -> None:
        self._container.close()

    def _promised_seconds(self) -> float:
        stream, container = self._container.streams.audio[0], self._container
        kind = container.format.name.split(",")[0]
        # Only an MP3 with a header that counts its frames also states the encoder's delay.
        if kind not in _COUNTED and not (kind == "mp3" and stream.start_time):
            return 0.0
        if stream.duration and stream.time_base:
            return float(stream.duration * stream.time_base)
        return (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0.0

    def _decode(self) -> Iterator[list[av.AudioFrame]]:
        yield from self._decode_stream(self._container.streams.audio[0])
        for span in self._links:
            try:
                following = open_container(self._path, span=span)
            except InputError:
                self.fault = "one of its chained streams is damaged"
                continue
            self.close()
            self._container = following
            yield from self._decode_stream(following.streams.audio[0])

    def _decode_stream(self, stream: av.AudioStream) -> Iterator[list[av.AudioFrame]]:
        if stream.codec_context is None:
            self.fault = "FFmpeg has no decoder for its codec"
            return
        stream.codec_context.thread_count = 1  # files are decoded side by side already
        decode, packets = stream.codec_context.decode, self._container.demux(stream)
        while batch := self._next_packets(packets):
            frames: list[av.AudioFrame] = []
            for packet in batch:
                try:
                    frames += decode(packet)
                except av.FFmpegError as error:
                    # Joined MP3 files hold tags between their frames, which is no damage.
                    if not bytes(packet).lstrip(b"\0").startswith((b"ID3", b"TAG", b"APETAGEX")):
                        self.fault = str(error.strerror)
            if frames:
                yield frames

    def _next_packets(self, packets: Iterator[av.Packet]) -> list[av.Packet]:
        batch: list[av.Packet] = []
        try:
            batch.extend(itertools.islice(packets, _PACKETS_AT_ONCE))
        except (av.FFmpegError, IndexError) as error:
            self.fault = str(getattr(error, "strerror", error))
        return batch

    def blocks(self) -> Iterator[Channels]:
        run, expected = _Run(self._first[0], self.rate), None
        for batch in itertools.chain([self._first], self._frames):
            for frames in [batch] if self._unbroken(batch) else ([frame] for frame in batch):
                first, last = frames[0], frames[-1]
                gap = 0.0 if first.time is None or expected is None else first.time - expected
                if self._least_loss < gap < _LOST[1]:
                    yield from run.drain()
                    run = _Run(first, self.rate)
                    self.lost_seconds += gap
                    for size in range(round(gap * self.rate), 0, -self._block):
                        yield np.zeros((first.layout.nb_channels, min(size, self._block)), "f4")
                start = expected if last.time is None else last.time
                expected = None if start is None else start + last.samples / last.sample_rate
                for frame in frames:
                    frame.pts = None
                    try:
                        run.write(frame)
                    except ValueError:  # another format, layout or rate
                        yield from run.drain()
                        run = _Run(frame, self.rate)
                        run.write(frame)
                yield from run.blocks(self._block)
        yield from run.drain()

    @property
    def _least_loss(self) -> float:
        return 0.005 if self.fault else _LOST[0]

    def _unbroken(self, frames: list[av.AudioFrame]) -> bool:
        """Whether the time stamps span no more than the samples, so that none needs a look."""
        first, last = frames[0], frames[-1]
        if first.time is None or last.time is None or first.sample_rate != last.sample_rate:
            return False
        seconds = sum(map(_SAMPLES, frames[:-1])) / first.sample_rate
        return abs(last.time - first.time - seconds) <= self._least_loss


class _Run:
    """Frames of one format, layout and rate, gathered so that Python sees only large blocks."""

    def __init__(self, first: av.AudioFrame, rate: int) -> None:
        self._fifo = av.AudioFifo()
        self.write = self._fifo.write
        ready = first.format.name in _READY and first.layout.nb_channels <= 2
        ready = ready and first.sample_rate == rate
        self._resampler = None if ready else av.AudioResampler(format="flt", rate=rate)

    def _convert(self, frame: av.AudioFrame | None) -> Iterator[Channels]:
        for part in self._resampler.resample(frame) if self._resampler else [frame]:
            if part is not None and part.samples:
                kind = _READY[part.format.name]
                planes: Any = part.planes  # buffers, which their stubs do not say
                if part.format.is_planar:
                    yield tuple(np.frombuffer(plane, kind, part.samples) for plane in planes)
                else:
                    count = part.samples * part.layout.nb_channels
                    yield np.frombuffer(planes[0], kind, count).reshape(part.samples, -1).T

    def blocks(self, size: int) -> Iterator[Channels]:
        while self._fifo.samples >= size:
            yield from self._convert(self._fifo.read(size))

    def drain(self) -> Iterator[Channels]:
        if self._fifo.samples:
            yield from self._convert(self._fifo.read())
        yield from self._convert(None)
