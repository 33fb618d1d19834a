"""A recording in a form that every browser plays, at the times that torchchord gives it."""

from __future__ import annotations

import io
import os
import re

import av
import numpy as np

from torchchord.core.errors import bad_file
from torchchord.dsp.downmix import Block
from torchchord.io.audio.containers import open_container
from torchchord.io.audio.files import open_audio
from torchchord.io.paths import StrPath

_RATE, _BITS_PER_SECOND = 44100, 160_000
#: A page holds its audio as text, and a browser limits a string to 512 MB.
_MOST_BYTES = 300 << 20
#: The frame before the audio that states the encoder's delay: a header, empty side information,
#: and a name. No frame has over 1,441 bytes.
_INFO_FRAME = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb].{2,4}\0{7,32}(Info|Xing).*", re.DOTALL)
_MOST_FRAME_BYTES = 1441


def _own_frames(path: StrPath) -> bytes | None:
    """The frames of an MP3 in which browsers can seek, or None. Not all of them play AAC or Ogg.

    The tags are left out, since they may name the buyer.
    """
    with open_container(path) as container:
        [stream, *others] = container.streams.audio
        covers = [v.disposition & v.disposition.attached_pic for v in container.streams.video]
        if others or not all(covers) or stream.codec_context.channels > 2:
            return None
        if stream.start_time and stream.time_base and stream.start_time * stream.time_base > 0.06:
            return None
        if (container.format.name, stream.codec_context.codec.canonical_name) != ("mp3", "mp3"):
            return None
        # In an MP3 whose bit rate varies, a browser can only guess where a time lies.
        packets = [(p.pos or 0, bytes(p)) for p in container.demux(stream) if p.size]
    sizes = {len(frame) for _, frame in packets}
    if max(sizes) - min(sizes) > 1:
        return None
    with open(path, "rb") as file:
        start = packets[0][0]
        info = _INFO_FRAME.search(file.read(start - file.seek(max(0, start - _MOST_FRAME_BYTES))))
    return (info[0] if info else b"") + b"".join(frame for _, frame in packets)


def _stereo(block: Block) -> np.ndarray:
    mono = block.mono()
    if len(block.channels) != 2:
        return np.stack([mono, mono])
    return np.array(block.channels, np.float32, order="C") * np.abs(block.weights).sum()


def _as_mp3(path: StrPath) -> bytes:
    file = io.BytesIO()
    with open_audio(path) as stream, av.open(file, "w", "mp3") as container:
        track = container.add_stream("mp3", _RATE, layout="stereo", bit_rate=_BITS_PER_SECOND)
        assert isinstance(track, av.AudioStream)
        for samples in stream.each(_stereo):
            frame = av.AudioFrame.from_ndarray(samples.clip(-1, 1), "fltp", "stereo")
            frame.sample_rate = stream.rate
            container.mux(track.encode(frame))
        container.mux(track.encode(None))
    return file.getvalue()


def playable(path: StrPath, seconds: float, *, whole: bool) -> bytes:
    """The file as MP3. ``seconds`` is its length, and ``whole`` says that it has no damage."""
    if seconds * _BITS_PER_SECOND / 8 > _MOST_BYTES:
        hours = _MOST_BYTES * 8 / _BITS_PER_SECOND // 3600
        raise bad_file(path, f"too long for a page, which holds {hours:.0f} hours")
    may_be_kept = whole and os.path.getsize(path) <= _MOST_BYTES
    return (_own_frames(path) if may_be_kept else None) or _as_mp3(path)
