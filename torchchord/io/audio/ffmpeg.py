"""Decoding with the FFmpeg that PyAV carries."""

from __future__ import annotations

import os
from collections.abc import Iterator

import av
import numpy as np

from torchchord.errors import InputError, bad_file
from torchchord.io.audio.ogg import ogg_links
from torchchord.io.paths import StrPath

#: Formats that point at other files or at a network, and hold no sound of their own.
_PLAYLISTS = {"hls", "applehttp", "concat", "dash", "imf", "sdp", "rtsp", "rtp"}
#: Formats whose stated length is counted. Elsewhere it is a guess from the bit rate.
_COUNTED = {"flac", "mov", "matroska", "aiff", "caf", "ogg", "wv", "ape", "tta", "w64", "au"}
#: A jump in the time stamps within these seconds is lost audio. A longer one is a splice.
_LOST = (0.1, 600.0)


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
    """The first audio stream as (samples, channels) blocks, all at the rate of its first frame."""

    def __init__(self, path: StrPath, block: int, *, to_the_end: bool = False) -> None:
        # FFmpeg stops where a chained Ogg file changes rate or channels, so each link opens anew.
        self._path, self._block, self._links = path, block, ogg_links(path)
        first = self._links.pop(0) if self._links else None
        self._container = open_container(path, to_the_end=to_the_end, span=first)
        #: What went wrong while decoding, and the seconds of silence that stand in for it.
        self.fault, self.lost_seconds = "", 0.0
        self.promised_seconds = self._promised_seconds()
        self._frames = self._decode()
        self._first = next(self._frames, None)
        if self._first is None:
            self.close()
            raise bad_file(path, f"no audio could be decoded ({self.fault or 'there is none'})")
        self.rate, self.channels = self._first.sample_rate, self._first.layout.nb_channels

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

    def _decode(self) -> Iterator[av.AudioFrame]:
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

    def _decode_stream(self, stream: av.AudioStream) -> Iterator[av.AudioFrame]:
        if stream.codec_context is None:
            self.fault = "FFmpeg has no decoder for its codec"
            return
        stream.codec_context.thread_count = 1  # files are decoded side by side already
        try:
            for packet in self._container.demux(stream):
                try:
                    yield from packet.decode()  # type: ignore[misc]
                except av.FFmpegError as error:
                    # Joined MP3 files hold tags between their frames, which is no damage.
                    if not bytes(packet).lstrip(b"\0").startswith((b"ID3", b"TAG", b"APETAGEX")):
                        self.fault = str(error.strerror)
        except (av.FFmpegError, IndexError) as error:
            self.fault = str(getattr(error, "strerror", error))

    def blocks(self) -> Iterator[np.ndarray]:
        frame, run = self._first, None
        expected = None
        while frame is not None:
            time = frame.time
            gap = 0.0 if time is None or expected is None else time - expected
            lost = (0.005 if self.fault else _LOST[0]) < gap < _LOST[1]
            kind = (frame.format.name, frame.layout.name, frame.sample_rate)
            if run is None or kind != run.kind or lost:
                yield from run.drain() if run else ()
                run = _Run(kind, self.rate)
            if lost:
                self.lost_seconds += gap
                for size in range(round(gap * self.rate), 0, -self._block):
                    yield np.zeros((min(size, self._block), frame.layout.nb_channels), np.float32)
            start = expected if time is None else time
            expected = None if start is None else start + frame.samples / kind[2]
            frame.pts = None
            run.fifo.write(frame)
            while run.fifo.samples >= self._block:
                yield from run.convert(run.fifo.read(self._block))
            frame = next(self._frames, None)
        yield from run.drain() if run else ()


class _Run:
    """Frames of one format, layout and rate, gathered so that Python sees only large blocks."""

    def __init__(self, kind: tuple[str, str, int], rate: int) -> None:
        self.kind, self.fifo = kind, av.AudioFifo()
        ready = (
            kind[0] in ("fltp", "s16", "s32") and kind[1] in ("mono", "stereo") and kind[2] == rate
        )
        self._resampler = None if ready else av.AudioResampler(format="flt", rate=rate)

    def convert(self, frame: av.AudioFrame | None) -> Iterator[np.ndarray]:
        for part in self._resampler.resample(frame) if self._resampler else [frame]:
            if part is not None and part.samples:
                samples = part.to_ndarray()
                yield samples.T if part.format.is_planar else samples.reshape(part.samples, -1)

    def drain(self) -> Iterator[np.ndarray]:
        if self.fifo.samples:
            yield from self.convert(self.fifo.read())
        yield from self.convert(None)
