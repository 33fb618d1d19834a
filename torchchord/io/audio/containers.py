"""Opening a file with FFmpeg, and what its container says: which track, from when, how long."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import os
import re
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from torchchord.core.errors import InputError, bad_file
from torchchord.io.kinds import archive_kind
from torchchord.io.sources import Encoded, NamedBytes, NamedSamples, Source, head

#: Formats that point at other files or at a network, and hold no sound of their own.
_PLAYLISTS = {"hls", "applehttp", "concat", "dash", "imf", "sdp", "rtsp", "rtp", "vobsub"}
_PLAYLIST_START = re.compile(rb"\W*(EXTM3U|ffconcat|v=0)|.*<(MPD|CompositionPlaylist)", re.DOTALL)
#: Formats whose stated length is counted. Elsewhere it is a guess from the bit rate.
_COUNTED = {"flac", "mov", "matroska", "aiff", "caf", "ogg", "wv", "ape", "tta", "w64", "au"}
#: A shorter lead is a codec's delay. In a broadcast, a longer one is another programme's clock.
_LEAST_LEAD, _MOST_BROADCAST_LEAD = 0.025, 600.0
_ARCHIVE = (
    "an archive, not one recording; give it to the command transcribe, or in Python give "
    "torchchord.io.read_archive(path) to transcribe_many"
)
_SPOKEN = Disposition.comment | Disposition.visual_impaired
#: Tags need not be UTF-8. PyAV 18, the last for Python 3.11, must be told so, and 19 cannot be.
_ANY_TAGS: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_container(
    source: Encoded,
    *,
    to_the_end: bool = False,
    span: tuple[int, int] | None = None,
    format: str | None = None,
) -> InputContainer:
    """Open a recording, or a span of its bytes. No other protocol is allowed to what it names."""
    if archive_kind(source):  # FFmpeg would find its MP3 members, and play them as one song
        raise bad_file(source, _ARCHIVE)
    given: Any
    if isinstance(source, NamedBytes):
        given, protocols = io.BytesIO(source.data[slice(*span or [None])]), "none"
        given.name = "audio" + re.sub(r"[^\w.]", "", os.path.splitext(source.name)[1], flags=re.A)
    else:
        given, protocols = "file:" + os.path.abspath(source), "file"
        if span:
            given, protocols = f"subfile,,start,{span[0]},end,{span[1]},,:{given}", "file,subfile"
    options = {"protocol_whitelist": protocols} | ({"ignore_length": "1"} if to_the_end else {})
    try:
        return opened(given, source, format, options)
    except InputError:
        if _PLAYLIST_START.match(head(source, 1024)):
            raise bad_file(source, "a playlist, not audio") from None
        raise


def opened(given: Any, name: object, format: str | None, options: dict[str, str]) -> InputContainer:
    """A name or a file object that FFmpeg takes, if it holds audio of its own."""
    options = options | {"format_whitelist": _formats()}
    try:
        container = av.open(given, "r", format, container_options=options, **_ANY_TAGS)
    except (av.FFmpegError, OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise bad_file(name, f"not audio that can be decoded ({cause})") from None
    if not container.streams.audio:
        container.close()
        raise bad_file(name, "the file has no audio stream")
    return container


@functools.cache
def _formats() -> str:
    """All but playlists. FFmpeg would wait for ever for a live one to go on, inside ``av.open``."""
    return ",".join(sorted(av.formats_available - _PLAYLISTS))


def default_audio(container: InputContainer) -> av.AudioStream:
    """The track that a player starts with: the default one, or the first that is no commentary."""

    def rank(stream: av.AudioStream) -> tuple[bool, bool]:
        return not stream.disposition & Disposition.default, bool(stream.disposition & _SPOKEN)

    return min(container.streams.audio, key=rank)


def _start(stream: av.stream.Stream) -> float | None:
    if stream.start_time is None or stream.time_base is None:
        return None
    return float(stream.start_time * stream.time_base)


def lead_seconds(container: InputContainer, first: float | None) -> float:
    """How long a player shows other tracks before the audio's ``first`` time stamp."""
    own = default_audio(container).index
    others = [
        max(start, 0.0)
        for stream in (*container.streams.video, *container.streams.audio)
        if stream.index != own and not stream.disposition & Disposition.attached_pic
        if (start := _start(stream)) is not None
    ]
    lead = first - min(others) if others and first is not None else 0.0
    unrelated = container.format.name.startswith("mpeg") and lead > _MOST_BROADCAST_LEAD
    return lead if lead > _LEAST_LEAD and not unrelated else 0.0


def stated_seconds(container: InputContainer) -> tuple[float, ...]:
    """What the audio's length is, if the container counts it.

    Where Ogg and Matroska start late, the figure is a length or an end time, by codec and by
    writer. Then both readings are given.
    """
    stream, kind = default_audio(container), container.format.name.split(",")[0]
    # Only an MP3 with a header that counts its frames also states the encoder's delay.
    if kind not in _COUNTED and not (kind == "mp3" and stream.start_time):
        return ()
    if stream.duration and stream.time_base:
        seconds = float(stream.duration * stream.time_base)
    elif container.duration and len(container.streams) == 1:
        seconds = container.duration / av.time_base
    else:
        return ()
    start = _start(stream) or 0.0
    late = kind in ("ogg", "matroska") and 0 < start < seconds
    return (seconds, seconds - start) if late else (seconds,)


def lasts_past(source: Encoded, seconds: float, first: float) -> bool:
    """Whether there is audio so long after the ``first`` time stamp, found without decoding to it.

    The half-way point is tried too, since time stamps may jump.
    """
    with open_container(source) as container:
        stream = default_audio(container)
        try:
            return all(_plays_at(container, stream, first + seconds * part) for part in (0.5, 1))
        except (av.FFmpegError, OverflowError, ValueError):
            return False


def confirmed_seconds(source: Source) -> float | None:
    """The stated length, if a seek finds audio a second before its end. Little is decoded.

    The result is None for a file that states no length, is shorter, or cannot be opened.
    """
    if isinstance(source, NamedSamples):
        return max(source.samples.shape) / source.rate if source.rate > 0 else None
    if not head(source, 1):  # FFmpeg could wait for ever on a pipe
        return None
    with contextlib.suppress(InputError), open_container(source) as container:
        stated = min(stated_seconds(container), default=(container.duration or 0) / av.time_base)
        first = _start(default_audio(container)) or 0.0
        if stated > 0 and lasts_past(source, max(stated - 1, 0), first):
            return stated
    return None


def _plays_at(container: InputContainer, stream: av.AudioStream, moment: float) -> bool:
    container.seek(int(moment / (stream.time_base or 1)), stream=stream)
    for frame in itertools.islice(container.decode(stream), 4096):
        if frame.time is not None and frame.time + frame.samples / frame.sample_rate > moment:
            return frame.time < moment + 1
    return False


def title_and_artist(source: Encoded) -> tuple[str, str]:
    """From the tags, or empty. Ogg keeps them with the track, where a video names the track."""
    with contextlib.suppress(InputError), open_container(source) as container:
        own = default_audio(container).metadata if container.format.name == "ogg" else {}
        tags = {name.lower(): text.strip() for name, text in (own | container.metadata).items()}
        return tags.get("title", "")[:200], tags.get("artist", "")[:200]
    return "", ""
