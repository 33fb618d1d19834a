"""Decoding and downsampling a recording for the device. Nothing here imports torch."""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torchchord.core.errors import UsageError, renamed
from torchchord.dsp.downsampling import Chunk, Downsampler, chunks_of
from torchchord.dsp.framing import FramingRule
from torchchord.io.audio.files import WHOLE, Span, open_audio
from torchchord.io.kinds import may_be_mp3
from torchchord.io.labels.boundaries import Cuts, read_cuts
from torchchord.io.labels.records import check_within
from torchchord.io.paths import StrPath
from torchchord.io.sources import NamedSamples, Source, open_bytes
from torchchord.io.stored.chroma import Chroma, read_chroma_arrays
from torchchord.kernels.choice import find_kernel, unless_it_fails, using_numba

MP3_KERNEL, LOW_BAND = "mp3.decoder.Mp3Decoder", "low-band MP3"


class Ending(NamedTuple):
    """What is known of an input once it has been read."""

    seconds: float
    samples: int = 0
    #: Imported chroma, which has no chunks.
    chroma: Chroma | None = None
    #: The user's beats or segments.
    cuts: Cuts | None = None
    warnings: tuple[str, ...] = ()
    #: The same warnings without the files' folders, to be stored with the result.
    stored_warnings: tuple[str, ...] = ()
    #: Whether more than a second of the recording could not be read.
    incomplete: bool = False
    #: The name of the decoder that read the audio.
    decoder: str = ""
    #: The parts of the same recording, from ``Reader.for_beats``.
    for_beats: tuple[Part, ...] = ()


#: An input is its chunks in order, and then its ending. A chunk at frame 0 starts it anew.
Part = Chunk | Ending


@dataclass(frozen=True)
class Reader:
    framing_rule: FramingRule
    #: ``audio`` or ``nnls``.
    source: str = "audio"
    #: Whether the user's boundaries are beats or segments.
    unit: Literal["beats", "segments"] = "segments"
    #: Whether downsampling may use numba.
    numba: bool = True
    #: The highest frequency in Hz that the model needs, if it lies above the framing's passband.
    top: float = 0.0
    #: If False, FFmpeg decodes every MP3 file. All commands use True, so their chords agree.
    low_band: bool = True
    #: A second reader, if the beats are tracked with another front end.
    for_beats: Reader | None = None
    #: The rate to resample to, if the model cannot be built for each recording's own.
    sample_rate: int | None = None

    def read(
        self, source: Source, boundaries: StrPath | Cuts | None = None, span: Span = WHOLE
    ) -> Iterator[Part]:
        """A recording's parts. ``boundaries`` are the user's beats or segments, or their file.

        The times in the parts count from the start of the ``span``.
        """
        remarks: list[str] = []
        if boundaries is None or isinstance(boundaries, Cuts):
            cuts, name = boundaries, f"the list of {self.unit}"
        else:  # read before the audio, so that a bad boundary file fails before any decoding
            with noted(remarks):
                cuts, name = read_cuts(boundaries, self.unit), os.fspath(boundaries)
        if self.source == "nnls":
            with noted(remarks):
                chroma = read_chroma_arrays(str(source))
            ending = Ending(round(float(chroma.edges[-1]), 4), chroma=chroma)
        elif span != WHOLE:  # our MP3 reader cannot seek
            ending = yield from self._all_bands(source, span)
        else:
            ending = (yield from self._low_band(source)) or (yield from self._all_bands(source))
        remarks += ending.warnings
        if cuts is not None and cuts.times.size and span == WHOLE:
            with noted(remarks):
                check_within(cuts.times.max(), ending.seconds, name)
        names = {path: os.path.basename(path) for path in (str(source), name)}
        stored = tuple(renamed(remark, names) for remark in remarks)
        if self.for_beats:
            ending = ending._replace(for_beats=tuple(self.for_beats.read(source, cuts, span)))
        if cuts is not None:
            bars = None if cuts.bars is None else cuts.bars - span.start
            cuts = cuts._replace(times=cuts.times - span.start, bars=bars)
        yield ending._replace(cuts=cuts, warnings=tuple(remarks), stored_warnings=stored)

    def _all_bands(self, source: Source, span: Span = WHOLE) -> Generator[Chunk, None, Ending]:
        with open_audio(source, span) as original:
            stream = original.at_rate(self.sample_rate or original.rate)
            downsampler = Downsampler(self.framing_rule(stream.rate), self.numba)
            for chunks in stream.each(downsampler.push, self.numba):
                yield from chunks
            yield from downsampler.close()
        return Ending(
            original.seconds,
            stream.samples,
            warnings=(original.warning,) if original.warning else (),
            incomplete=original.incomplete,
            decoder=original.decoder,
        )

    def _low_band(self, source: Source) -> Generator[Chunk, None, Ending | None]:
        """Decode an MP3 file with our own reader. Returns None as soon as FFmpeg is needed."""
        if isinstance(source, NamedSamples) or not (self.low_band and may_be_mp3(source)):
            return None
        with using_numba(True):  # even in a short run, since FFmpeg's samples differ a little
            if not find_kernel(MP3_KERNEL, "cpu"):
                return None
        from torchchord.io.audio import mp3

        # FFmpeg then reads the file, and reports what is wrong with it.
        passed_on = contextlib.suppress(mp3.IrregularError, OSError, UsageError)
        with unless_it_fails(MP3_KERNEL, "cpu"), passed_on, open_bytes(source) as file:
            stream = mp3.find_stream(file)
            if self.sample_rate not in (None, rate := stream.format.sample_rate):
                return None
            framing = self.framing_rule(rate)
            top = max(framing.passband, min(self.top, framing.rate / 2))
            samples = yield from chunks_of(framing, mp3.downsampled(file, stream, framing, top))
            return Ending(samples / rate, samples, decoder=LOW_BAND)
        return None


#: Two threads that catch warnings at once would leave the process with each other's filters.
_CATCHING = threading.RLock()


@contextlib.contextmanager
def noted(remarks: list[str]) -> Iterator[None]:
    """Collect warnings as text, since a warning in a worker process would not reach the user."""
    with _CATCHING, warnings.catch_warnings(record=True, action="always") as caught:
        yield
    remarks += (str(warning.message) for warning in caught)
