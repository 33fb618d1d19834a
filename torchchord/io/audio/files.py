"""Audio as a stream of mono blocks, from whatever FFmpeg can decode, or from an array."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import soundfile

from torchchord.core import limits
from torchchord.core.errors import bad_file, located, warn_of_recording
from torchchord.dsp.downmix import AbsurdSampleError, Block, Channels, Downmix, samples_between
from torchchord.io.audio.bitstreams import Bitstream, find_bitstream
from torchchord.io.audio.wav import Verdict, check_header
from torchchord.io.sources import (
    Encoded,
    NamedBytes,
    NamedSamples,
    Source,
    as_source,
    open_bytes,
    size_of,
)

if TYPE_CHECKING:
    from torch import Tensor

    from torchchord.io.audio.ffmpeg import FFmpegDecoder

T = TypeVar("T")

#: Samples per block: small enough to be converted and mixed inside the cache.
BLOCK = 1 << 18
_MOST_LOST_SECONDS = 1.0
_PCM = {"PCM_16": "int16", "PCM_U8": "int16", "PCM_24": "int32", "PCM_32": "int32"}
_PCM |= {"FLOAT": "float32", "DOUBLE": "float32"}


class Span(NamedTuple):
    """A part of a recording, in seconds."""

    start: float = 0.0
    end: float = math.inf


WHOLE = Span()


class AudioStream:
    """Iterates once over float32 mono blocks. Afterwards ``warning`` says what was lost."""

    def __init__(self, name: object, rate: int, channels: int, blocks: Iterable[Channels]) -> None:
        if not limits.MIN_SAMPLE_RATE <= rate <= limits.MAX_SAMPLE_RATE:
            allowed = f"{limits.MIN_SAMPLE_RATE} to {limits.MAX_SAMPLE_RATE} Hz"
            raise bad_file(name, f"a sample rate of {rate} Hz is outside the limits of {allowed}")
        if channels > limits.MAX_CHANNELS:
            raise bad_file(name, f"{channels} channels are over the limit of {limits.MAX_CHANNELS}")
        self.name, self.rate, self._blocks = name, rate, blocks
        self.samples, self.decoder = 0, "FFmpeg"
        self.warning: str | None = None
        #: Whether so much was lost that the result cannot stand for the recording.
        self.incomplete = False

    @property
    def seconds(self) -> float:
        """How much has been read so far."""
        return self.samples / self.rate

    def check_duration(self, seconds: float) -> None:
        if seconds > limits.MAX_SECONDS:
            raise bad_file(self.name, f"longer than the limit of {limits.MAX_HOURS} hours")

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.each(Block.mono)

    def keep_only(self, span: Span, position: float = 0.0) -> None:
        """Drop the samples outside a span. The blocks start at ``position``, after a seek."""

        def kept(blocks: Iterable[Channels]) -> Iterator[Channels]:
            first, stop = (round((min(t, 1e9) - position) * self.rate) for t in span)
            for block in blocks:
                if first < len(block[0]):
                    yield samples_between(block, max(first, 0), stop)
                first, stop = first - len(block[0]), stop - len(block[0])
                if stop <= 0:
                    return
            if first >= 0:
                raise bad_file(self.name, f"it ends before the excerpt's start at {span.start:g} s")

        if span != WHOLE:
            self._blocks = kept(self._blocks)

    def at_rate(self, rate: int) -> AudioStream:
        """The sound resampled to ``rate``. Read ``warning`` from the original stream."""
        if rate == self.rate:
            return self
        from torchchord.io.audio.ffmpeg import resampled

        return AudioStream(self.name, rate, 1, resampled(self, self.rate, rate))

    def each(self, use: Callable[[Block], T], numba: bool = False) -> Iterator[T]:
        """Call ``use`` on each block. It must mix the block, since mixing finds bad samples."""
        downmix = Downmix(self.rate, numba)
        for block in (part for channels in self._blocks for part in downmix(channels)):
            try:
                result = use(block)
            except AbsurdSampleError as error:
                moment = self.seconds + error.index / self.rate
                cause = f"a sample at {moment:.2f} s is NaN, infinite or absurd"
                raise bad_file(self.name, cause) from None
            self.samples += block.size
            self.check_duration(self.seconds)
            yield result
        if not self.samples:
            raise bad_file(self.name, "it holds no samples")


@contextlib.contextmanager
def open_audio(source: Source, span: Span = WHOLE) -> Iterator[AudioStream]:
    """Plain WAV goes through soundfile, which is faster; everything else through FFmpeg."""
    if isinstance(source, NamedSamples):
        stream = _array_stream(source)
        stream.keep_only(span)
        yield stream
        return
    size = size_of(source)
    if size == 0:
        raise bad_file(source, "the file is empty")
    try:
        header = check_header(source, size)
        inner = find_bitstream(source, *header.span) if header else None
    except OSError as error:
        raise bad_file(source, error) from None
    if header and header.size == "right" and not inner and (file := _open_pcm(source)):
        with file:
            stream = AudioStream(source, file.samplerate, file.channels, _pcm_blocks(file, source))
            stream.check_duration(file.frames / file.samplerate)
            stream.decoder = "soundfile"
            first = file.seek(min(int(span.start * file.samplerate), file.frames))
            stream.keep_only(span, first / file.samplerate)
            yield stream
        return
    with contextlib.closing(_open_decoder(source, header, inner)) as decoder:
        stream = AudioStream(source, decoder.rate, decoder.channels, decoder.blocks())
        if decoder.lasts_past(limits.MAX_SECONDS):
            stream.check_duration(math.inf)
        # Do not seek in a WAV file here, since it may hold another codec or have a wrong header.
        stream.keep_only(span, 0.0 if header else decoder.seek_before(span.start))
        yield stream
        reached = span.start + stream.seconds
        decoder.is_cut &= reached < span.end - 0.01
        lengths = [decoder.lead_seconds + seconds for seconds in decoder.stated_seconds]
        nearest = min(lengths, key=lambda seconds: abs(seconds - reached), default=0.0)
        promised = header.promised_seconds if header else nearest
        _note_loss(stream, decoder, min(promised, span.end) - span.start)


def _open_decoder(
    source: Encoded, header: Verdict | None, inner: Bitstream | None
) -> FFmpegDecoder:
    from torchchord.io.audio.ffmpeg import FFmpegDecoder

    if header and inner:
        lead = (inner.span[0] - header.span[0]) / (header.bytes_per_second or math.inf)
        return FFmpegDecoder(source, BLOCK, inner=inner, lead=lead)
    return FFmpegDecoder(source, BLOCK, to_the_end=header is not None and header.size == "short")


def _note_loss(stream: AudioStream, decoder: FFmpegDecoder, promised: float) -> None:
    """``promised`` is the length that the file states, or else 0."""
    is_short = promised > stream.seconds + 0.25
    cut = decoder.is_cut or is_short
    if not (cut or decoder.fault or decoder.lost_seconds):
        return
    read, whole = stream.seconds - decoder.lost_seconds, max(promised, stream.seconds)
    if not is_short:
        # Without a stated length or time stamps, only the bytes tell how much is missing.
        whole = max(whole, read / (1 - decoder.lost_share))
    of_whole = f" of {whole:.1f} s" if whole - read > 0.05 else ""
    cause = decoder.fault or ("the file ends early" if cut else "the stream has gaps")
    stream.warning = located(
        stream.name, f"only partly decoded, read {read:.1f} s{of_whole} ({cause})"
    )
    stream.incomplete = decoder.is_cut or whole - read > _MOST_LOST_SECONDS


def _open_pcm(source: Encoded) -> soundfile.SoundFile | None:
    try:
        if isinstance(source, NamedBytes):
            file = soundfile.SoundFile(open_bytes(source))
        else:
            file = soundfile.SoundFile(
                os.fsencode(source) if os.name == "posix" else os.fspath(source)
            )
    except (soundfile.SoundFileError, TypeError):
        return None
    if file.subtype in _PCM:
        return file
    file.close()
    return None


def _pcm_blocks(file: soundfile.SoundFile, source: Encoded) -> Iterator[np.ndarray]:
    # Reading PCM is so cheap that the fixed cost of each block counts, so its blocks are larger.
    buffer = np.empty((2 * BLOCK, file.channels), _PCM[file.subtype])
    try:
        while count := file.buffer_read_into(buffer, dtype=_PCM[file.subtype]):
            yield buffer[:count].T
    except soundfile.SoundFileError as error:
        raise bad_file(source, error) from None


def _array_stream(source: NamedSamples) -> AudioStream:
    samples = source.samples
    if samples.ndim == 1:
        samples = samples[:, None]
    elif samples.shape[0] < samples.shape[1]:
        samples = samples.T
    blocks = (
        samples[start : start + BLOCK].T for start in range(0, samples.size and len(samples), BLOCK)
    )
    return AudioStream(source, source.rate, samples.shape[1], blocks)


def read_audio(path: Any, *, sample_rate: int | None = None) -> tuple[Tensor, int]:
    """A whole recording as a mono (samples,) tensor, and its rate: its own, or ``sample_rate``.

    Args:
        path: a path, bytes, a binary file object or a Hugging Face audio value.
    """
    import torch

    with open_audio(as_source(path)) as stream:
        samples = np.concatenate(list(stream))
    if stream.warning:
        warn_of_recording([stream.warning], stream.incomplete, stacklevel=2)
    if sample_rate not in (None, stream.rate):
        from scipy.signal import resample_poly

        samples = resample_poly(samples, sample_rate, stream.rate).astype(np.float32)
    return torch.from_numpy(samples), sample_rate or stream.rate
