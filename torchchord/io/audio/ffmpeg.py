"""Decoding with the FFmpeg that PyAV carries."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import av
import numpy as np

from torchchord.core.errors import InputError, bad_file
from torchchord.dsp.downmix import Channels
from torchchord.io.audio import containers
from torchchord.io.audio.bitstreams import WINDOW, Bitstream, steady_sync
from torchchord.io.audio.containers import default_audio, open_container
from torchchord.io.audio.ogg import ogg_links
from torchchord.io.sources import Encoded, size_of

#: A jump in the time stamps between these seconds is lost audio. A longer jump is a splice.
_LOST = (0.1, 600.0)
#: Demuxing, decoding and gathering run faster on batches than on one packet at a time.
_PACKETS_AT_ONCE = 32
_BLOCKS_SEARCHED = 3
_BITSTREAM = "its samples are a DTS or AC-3 stream; convert it to WAV, which is decoded"
_PAGE_SECONDS = 2.0
#: A seek aims this many seconds early, since it may land late and a codec needs time to settle.
_PRE_ROLL = 1.5
_SAMPLES = operator.attrgetter("samples")
#: Sample formats that need no conversion.
_READY = {"flt": "f4", "fltp": "f4", "s16": "i2", "s16p": "i2", "s32": "i4", "s32p": "i4"}


class FFmpegDecoder:
    """The default audio stream as blocks, all at the rate of its first frame.

    Args:
        inner: a stream within the file to decode instead.
        lead: the seconds of silence before that stream.
    """

    def __init__(
        self,
        source: Encoded,
        block: int,
        *,
        to_the_end: bool = False,
        inner: Bitstream | None = None,
        lead: float = 0.0,
    ) -> None:
        # FFmpeg stops where a chained Ogg file changes rate or channels, so each link opens anew.
        self._links, self.is_cut = ogg_links(source)
        self._source, self._block = source, block
        format, span = inner or (None, self._links.pop(0) if self._links else None)
        self._container = open_container(source, to_the_end=to_the_end, span=span, format=format)
        #: What went wrong while decoding, and the seconds of silence that stand in for it.
        self.fault, self.lost_seconds = "", 0.0
        #: How many bytes were skipped, where the last packet ended, and whether demuxing failed.
        self._skipped, self._position, self._stopped = 0, 0, False
        self._has_sought = False
        self.stated_seconds = containers.stated_seconds(self._container)
        self._frames = self._decode()
        self._first = next(self._frames, [])
        if not self._first:
            self.close()
            raise bad_file(source, f"no audio could be decoded ({self.fault or 'there is none'})")
        self.rate, self.channels = self._first[0].sample_rate, self._first[0].layout.nb_channels
        #: The silence in front, which keeps the times those of a player.
        self.lead_seconds = lead + containers.lead_seconds(self._container, self._first[0].time)

    def close(self) -> None:
        self._container.close()

    def lasts_past(self, seconds: float) -> bool:
        """Whether the audio is surely longer. A header may be wrong, so seeking confirms it."""
        left = seconds - self.lead_seconds
        stated = min(self.stated_seconds, default=(self._container.duration or 0) / av.time_base)
        first = self._first[0].time or 0.0
        return left < 0 or (stated > left and containers.lasts_past(self._source, left, first))

    def seek_before(self, seconds: float) -> float:
        """Seek to a little before ``seconds``, and return the time that was reached.

        If the time stamps cannot be trusted that far, the decoder stays at 0.
        """
        origin, ahead = self._first[0].time, seconds - self.lead_seconds - _PRE_ROLL
        if origin is None or ahead <= 0 or self._links or self._is_flac_in_ogg:
            return 0.0
        if not containers.lasts_past(self._source, ahead, origin):
            return 0.0
        stream = default_audio(self._container)
        self._container.seek(int((origin + ahead) / (stream.time_base or 1)), stream=stream)
        self._position, self._frames = 0, self._decode()
        self._first = next(self._frames)
        self._has_sought = True
        return self.lead_seconds + (self._first[0].time or 0.0) - origin

    def _decode(self) -> Iterator[list[av.AudioFrame]]:
        yield from self._decode_stream(default_audio(self._container))
        for span in self._links:
            try:
                following = open_container(self._source, span=span)
            except InputError:
                self.fault = "one of its chained streams is damaged"
                continue
            self.close()
            self._container = following
            yield from self._decode_stream(default_audio(following))

    def _decode_stream(self, stream: av.AudioStream) -> Iterator[list[av.AudioFrame]]:
        if stream.codec_context is None:
            self.fault = "FFmpeg has no decoder for its codec"
            return
        if not stream.codec_context.is_open:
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
                        self._skipped += packet.size
            if frames:
                yield frames

    def _next_packets(self, packets: Iterator[av.Packet]) -> list[av.Packet]:
        batch: list[av.Packet] = []
        try:
            batch.extend(itertools.islice(packets, _PACKETS_AT_ONCE))
        except (av.FFmpegError, IndexError) as error:
            self.fault, self._stopped = str(getattr(error, "strerror", error)), True
        last = next((packet for packet in reversed(batch) if packet.pos), None)
        if last is not None:
            start, self._position = self._position or batch[0].pos or 0, (last.pos or 0) + last.size
            if self._container.format.name == "aac":  # its demuxer skips damage without an error
                self._skipped += self._position - start - sum(packet.size for packet in batch)
        return batch

    @property
    def lost_share(self) -> float:
        """After decoding, the share of the file's bytes that damage kept from being decoded."""
        size, gave_up = size_of(self._source), self._stopped or self._container.format.name == "aac"
        return min(0.99, (self._skipped + gave_up * (size - self._position)) / size)

    def blocks(self) -> Iterator[Channels]:
        if not self._has_sought:
            yield from self._silence(self.lead_seconds, self.channels)
        try:
            for index, block in enumerate(self._sound()):
                if index < _BLOCKS_SEARCHED and _holds_bitstream(block):
                    raise bad_file(self._source, _BITSTREAM)
                yield block
        except av.FFmpegError as error:
            cause = f"its channels or rate cannot be converted ({error.strerror})"
            raise bad_file(self._source, cause) from None

    def _silence(self, seconds: float, channels: int) -> Iterator[Channels]:
        for size in range(round(seconds * self.rate), 0, -self._block):
            yield np.zeros((channels, min(size, self._block)), "f4")

    def _sound(self) -> Iterator[Channels]:
        run, expected = _Run(self._first[0], self.rate), None
        for batch in itertools.chain([self._first], self._frames):
            for frames in [batch] if self._unbroken(batch) else ([frame] for frame in batch):
                first, last = frames[0], frames[-1]
                gap = 0.0 if first.time is None or expected is None else first.time - expected
                if self._is_late_start(expected, gap):
                    self.stated_seconds += tuple(stated - gap for stated in self.stated_seconds)
                elif self._least_loss < gap < _LOST[1]:
                    yield from run.drain()
                    run = _Run(first, self.rate)
                    self.lost_seconds += gap
                    yield from self._silence(gap, first.layout.nb_channels)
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

    def _is_late_start(self, moment: float | None, gap: float) -> bool:
        if self.fault or moment is None or not moment <= _PAGE_SECONDS < gap:
            return False
        return self._is_flac_in_ogg

    @property
    def _is_flac_in_ogg(self) -> bool:
        """FFmpeg stamps the first page of FLAC in Ogg from 0, wherever the stream starts."""
        codec = default_audio(self._container).codec_context.name
        return (self._container.format.name, codec) == ("ogg", "flac")

    @property
    def _least_loss(self) -> float:
        return 0.005 if self.fault else _LOST[0]

    def _unbroken(self, frames: list[av.AudioFrame]) -> bool:
        """Whether the time stamps span only the frames' samples, so that no gap lies between."""
        first, last = frames[0], frames[-1]
        if first.time is None or last.time is None or first.sample_rate != last.sample_rate:
            return False
        seconds = sum(map(_SAMPLES, frames[:-1])) / first.sample_rate
        return abs(last.time - first.time - seconds) <= self._least_loss


def resampled(blocks: Iterable[np.ndarray], rate: int, new_rate: int) -> Iterator[Channels]:
    """Blocks of float32 mono at another rate."""
    resampler = av.AudioResampler(rate=new_rate)
    for block in blocks:
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block)[None], "flt", "mono")
        frame.sample_rate = rate
        yield from (part.to_ndarray() for part in resampler.resample(frame))
    yield from (part.to_ndarray() for part in resampler.resample(None))


def _holds_bitstream(block: Channels) -> bool:
    """Whether the samples are really DTS or AC-3 data, which a lossless codec can carry."""
    if len(block) != 2 or block[0].dtype != np.int16:
        return False
    return steady_sync(np.column_stack([c[-WINDOW // 4 :] for c in block]).tobytes()) is not None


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
                planes: Any = part.planes  # PyAV's stubs omit that planes are buffers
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
