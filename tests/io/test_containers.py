"""Videos, captures and disguised streams: the sound and the times are those of a player."""

import fractions
import shutil
import subprocess
import sys

import av
import numpy as np
import pytest
import soundfile
from av.stream import Disposition
from support import TUNE, encode, heard, play, write_wav

import torchchord
from torchchord import InputError
from torchchord.core import limits
from torchchord.io import read_audio

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")

RATE = 48000
OTHER = ["D:maj"] * 4


def mux(path, codec, tracks, picture=None):
    """``tracks`` are (labels, start, disposition), and ``picture`` is a video's start."""
    with av.open(str(path), "w") as file:
        if picture is not None:
            video = file.add_stream("mpeg4", rate=2, width=16, height=16)
        streams = [file.add_stream(codec, rate=RATE, layout="mono") for _ in tracks]
        for stream, (_, _, disposition) in zip(streams, tracks, strict=True):
            stream.disposition = disposition
        packets = []
        for index in range(0 if picture is None else 22):
            frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), format="rgb24")
            frame.pts = round(2 * picture) + index
            packets += video.encode(frame)
        for stream, (labels, start, _) in zip(streams, tracks, strict=True):
            samples = play(labels, rate=RATE)[None]
            frame = av.AudioFrame.from_ndarray(samples, format="flt", layout="mono")
            frame.sample_rate, frame.time_base = RATE, fractions.Fraction(1, RATE)
            frame.pts = round(start * RATE)
            packets += stream.encode(frame) + stream.encode(None)
        file.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def assert_starts_at(path, lead):
    song = torchchord.transcribe(path)
    sounding = [(start, label) for start, _, label in song if label != "N"]
    assert [label for _, label in sounding] == TUNE
    np.testing.assert_allclose(
        [start for start, _ in sounding], lead + np.arange(0, 8, 2), atol=0.2
    )
    assert song.duration == pytest.approx(lead + 8, abs=0.1)


@pytest.mark.parametrize("name", ["a.m4a", "a.mka"])
def test_the_default_track_is_read(name, tmp_path):
    tracks = [(OTHER, 0, 0), (TUNE, 0, Disposition.default)]
    assert_starts_at(mux(tmp_path / name, "aac", tracks), 0)


def test_a_commentary_yields_to_an_equal_track(tmp_path):
    tracks = [(OTHER, 0, Disposition.default | Disposition.comment), (TUNE, 0, Disposition.default)]
    assert_starts_at(mux(tmp_path / "a.mka", "aac", tracks), 0)


@pytest.mark.parametrize(
    ("name", "codec", "picture", "sound"),
    [
        ("a.mp4", "aac", 0, 2.5),
        ("a.mkv", "flac", 0, 2.5),
        ("a.mkv", "aac", 500, 502.5),
        ("a.ts", "mp2", 10, 12.5),
        ("a.mkv", "flac", 2, 0),
    ],
)
def test_audio_keeps_its_place_in_a_video(name, codec, picture, sound, tmp_path):
    path = mux(tmp_path / name, codec, [(TUNE, sound, 0)], picture)
    assert_starts_at(path, max(0, sound - picture))


@pytest.mark.parametrize("start", [3, 100, 90_000])
@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.opus", "libopus"), ("a.webm", "libopus"), ("a.mka", "flac"), ("a.oga", "flac")],
)
def test_a_capture_whose_stamps_start_late(name, codec, start, tmp_path):
    assert_starts_at(mux(tmp_path / name, codec, [(TUNE, start, 0)]), 0)


def disguised(tmp_path, codec, container):
    """(samples, 2) of int16 that hold a compressed stream at the rate of a CD."""
    if codec == "ac3":
        data = encode(tmp_path / "raw", codec, container, 44100, "stereo").read_bytes()
    elif not shutil.which("ffmpeg"):
        pytest.skip("PyAV cannot encode DTS, and there is no ffmpeg program")
    else:
        source = write_wav(tmp_path / "source.wav", play(rate=44100), 44100)
        flags = f"-ac 2 -c:a {codec} -strict -2 -b:a 1200k -f {container} -".split()
        data = subprocess.check_output(["ffmpeg", "-v", "error", "-i", source, *flags])
    return np.frombuffer(data[: len(data) // 4 * 4], "<i2").reshape(-1, 2)


def in_14_bits(samples):
    """DTS as it is on a CD: 14 bits to a word, with the sign extended."""
    frames = samples.tobytes().split(sync := bytes.fromhex("7ffe8001fc"))[1:-1]
    padded = b"".join((sync + frame).ljust(1792, b"\0") for frame in frames)
    words = (
        np.unpackbits(np.frombuffer(padded, np.uint8)).reshape(-1, 14) @ 2 ** np.arange(14)[::-1]
    )
    return (words - (words >> 13 << 14)).astype("<i2").reshape(-1, 2)


@pytest.mark.parametrize("silence", [0, 3])
@pytest.mark.parametrize("form", ["dts", "dts, swapped", "dts, 14 bits", "ac3"])
def test_a_stream_that_poses_as_samples_is_decoded(form, silence, tmp_path):
    samples = disguised(tmp_path, *(("ac3", "spdif") if form == "ac3" else ("dca", "dts")))
    samples = in_14_bits(samples) if "14" in form else samples
    samples = samples.byteswap() if "swapped" in form else samples
    samples = np.vstack([np.zeros((silence * 44100, 2), np.int16), samples])
    for name in ("a.wav", "a.flac"):
        soundfile.write(tmp_path / name, samples, 44100)
    assert_starts_at(tmp_path / "a.wav", silence)
    with pytest.raises(InputError, match=r"a.flac: its samples are a DTS or AC-3 stream"):
        read_audio(tmp_path / "a.flac")


def test_a_loud_square_wave_is_no_such_stream(tmp_path):
    samples = np.tile(np.repeat(np.array([0x7FFE, -0x7FFF], np.int16), 100), 400)
    soundfile.write(tmp_path / "a.wav", samples, 44100)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0] * 32768, samples)


def test_a_header_that_overstates_the_length_is_not_believed(tmp_path):
    path = encode(tmp_path / "a.flac", "flac", "flac")
    data = bytearray(path.read_bytes())
    data[21] |= 0x0F  # the top bits of the count of samples
    path.write_bytes(data)
    with pytest.warns(torchchord.InputWarning, match="read 8.0 s of"):
        assert heard(torchchord.transcribe(path)) == TUNE


def test_the_silence_before_late_audio_counts_towards_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SECONDS", 9)
    with pytest.raises(InputError, match="limit of 24 hours"):
        read_audio(mux(tmp_path / "a.mkv", "flac", [(TUNE, 2.5, 0)], 0))


def test_a_chained_stream_that_cannot_be_converted_is_refused_by_name(tmp_path):
    links = [tmp_path / "a.ogg", tmp_path / "b.ogg"]
    for link, channels in zip(links, (2, 70), strict=True):
        soundfile.write(link, np.sin(np.arange(4000 * channels)).reshape(-1, channels) / 2, 8000)
    (tmp_path / "both.ogg").write_bytes(b"".join(link.read_bytes() for link in links))
    with pytest.raises(InputError, match=r"both\.ogg: its channels or rate"):
        read_audio(tmp_path / "both.ogg")


@pytest.mark.parametrize("name", ["live.m3u8", "live.mp3"])
def test_a_playlist_with_no_end_is_refused_at_once(name, tmp_path):
    encode(tmp_path / "part.ts", "aac", "mpegts")
    (tmp_path / name).write_text("#EXTM3U\n#EXT-X-TARGETDURATION:999\n#EXTINF:999,\npart.ts\n")
    code = (
        f"import torchchord.io.audio.files as f; f.open_audio({str(tmp_path / name)!r}).__enter__()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert f"{name}: a playlist, not audio" in done.stderr


def test_tags_need_not_be_utf_8(tmp_path):
    path = encode(tmp_path / "song.mp3", "mp3", "mp3")
    id3v1 = b"TAG" + "Déjà vu".encode("cp1252").ljust(125, b"\0")
    data = path.read_bytes()
    path.write_bytes(data[10 + data[9] :] + id3v1)  # in the place of the short ID3v2 tag
    assert read_audio(path)[1] == 48000
