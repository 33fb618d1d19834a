import socket
import struct

import numpy as np
import pytest
import soundfile
from support import TUNE, encode, heard, play, write_wav

import torchchord
from torchchord import InputError, InputWarning
from torchchord.core import limits
from torchchord.io import read_audio

pytestmark = pytest.mark.filterwarnings("error::torchchord.InputWarning")


def assert_tune(path):
    song = torchchord.transcribe(path)
    assert heard(song) == TUNE and song.duration == pytest.approx(8, abs=0.15)


@pytest.mark.parametrize(
    ("codec", "container", "layout", "options"),
    [
        ("mp3", "mp3", "stereo", {}),
        ("mp3", "mp3", "mono", {"write_xing": "0"}),
        ("flac", "flac", "5.1", {}),
        ("aac", "mp4", "stereo", {}),
        ("aac", "adts", "7.1", {}),
        ("libopus", "ogg", "stereo", {}),
        ("libopus", "webm", "mono", {}),
        ("pcm_s24be", "aiff", "stereo", {}),
        ("pcm_mulaw", "wav", "mono", {}),
        ("pcm_s16le", "wav", "stereo", {"rf64": "always"}),
    ],
)
def test_the_content_decides_not_the_name(codec, container, layout, options, tmp_path):
    assert_tune(encode(tmp_path / "song.wav", codec, container, layout=layout, options=options))


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "DOUBLE"])
def test_pcm_keeps_its_scale(subtype, tmp_path):
    samples, rate = read_audio(
        write_wav(tmp_path / "a.wav", np.c_[play(), play()], subtype=subtype)
    )
    np.testing.assert_allclose(samples, play(), atol=0.01)
    assert rate == 22050


@pytest.mark.parametrize("size", [0, 1000, 0xFFFFFFFF])
def test_a_wav_header_that_misstates_its_size(size, tmp_path):
    path = write_wav(tmp_path / "a.wav")
    data = path.read_bytes()
    path.write_bytes(data[:40] + struct.pack("<I", size) + data[44:])
    assert_tune(path)


def test_tags_after_the_samples_are_not_samples(tmp_path):
    path = write_wav(tmp_path / "a.wav")
    path.write_bytes(path.read_bytes() + b"LIST" + struct.pack("<I", 5000) + bytes(5000))
    assert len(read_audio(path)[0]) == 8 * 22050


@pytest.mark.parametrize(
    ("codec", "container"), [("aac", "adts"), ("mp3", "mp3"), ("libopus", "ogg")]
)
def test_a_stream_that_changes_rate_and_channels_midway(codec, container, tmp_path):
    halves = [
        encode(
            tmp_path / "half", codec, container, rate, layout, play(labels, rate=rate)
        ).read_bytes()
        for labels, rate, layout in ((TUNE[:2], 48000, "stereo"), (TUNE[2:], 24000, "mono"))
    ]
    (tmp_path / "joined").write_bytes(b"".join(halves))
    assert_tune(tmp_path / "joined")


def test_an_intro_out_of_phase_does_not_cancel_the_rest(tmp_path):
    size = torchchord.io.audio.files.BLOCK
    centre, left, right = np.random.default_rng(0).normal(0, 0.1, (3, 2 * size))
    wide = np.c_[centre + 1.5 * left, centre + 1.5 * right]
    wide[:size] = 0.01 * np.c_[left, -left][:size]
    samples, _ = read_audio(write_wav(tmp_path / "a.wav", wide, subtype="FLOAT"))
    np.testing.assert_allclose(samples[:size], wide[:size, 0], atol=1e-6)
    rest = size + 22050 * 3 // 10  # the next probe comes within 0.3 s
    np.testing.assert_allclose(samples[rest:], wide[rest:].mean(1), atol=1e-6)


def test_level_offset_and_phase_change_nothing():
    left, right = play(), play(["A:min", "A:min", "F:maj", "E:min"]) / 2
    plain = torchchord.transcribe(np.c_[left, right], 22050)
    for audio in (np.c_[right, left], np.c_[-left, -right] / 1000, np.c_[left + 0.4, right - 0.1]):
        assert list(torchchord.transcribe(audio, 22050)) == list(plain)
    turning = np.tile(np.c_[left, left], (4, 1))
    turning[1 << 18 :, 1] *= -1
    for audio in (
        np.c_[left, -left],
        np.c_[0 * left, left],
        np.c_[left, -left, left, -left],
        turning,
    ):
        song = torchchord.transcribe(audio, 22050)
        assert heard(song, len(audio) // 44100) == TUNE * (len(audio) // len(left))


@pytest.mark.parametrize(
    ("codec", "container"), [("pcm_s16le", "wav"), ("flac", "flac"), ("mp3", "mp3")]
)
def test_a_file_cut_short_says_how_much_was_read(codec, container, tmp_path):
    path = encode(tmp_path / "cut", codec, container)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.warns(InputWarning, match=r"cut: only partly decoded, read [45]\.\d s of 8\.\d s"):
        assert heard(torchchord.transcribe(path), 2) == TUNE[:2]


def test_damage_in_the_middle_does_not_shift_what_follows(tmp_path):
    path = encode(tmp_path / "holed", "flac", "flac")
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 20000] = bytes(20000)
    path.write_bytes(data)
    with pytest.warns(InputWarning, match=r"read 6\.\d s of 8\.0 s"):
        assert_tune(path)


def test_input_past_a_limit_is_refused_by_name(tmp_path, monkeypatch):
    for samples, rate, message in (
        (np.zeros(10), 1000, "limits of 2000 to 1536000 Hz"),
        (np.zeros((10, 65)), 8000, "limit of 64"),
        (np.zeros(0), 8000, "no samples"),
        (np.r_[np.zeros(8000), np.inf], 8000, "at 1.00 s is NaN, infinite"),
    ):
        with pytest.raises(InputError, match=f"a.wav: .*{message}"):
            read_audio(write_wav(tmp_path / "a.wav", samples, rate, subtype="FLOAT"))
    monkeypatch.setattr(limits, "MAX_SECONDS", 5)
    soundfile.write(tmp_path / "a.flac", play(), 22050)
    for path in (write_wav(tmp_path / "a.wav"), tmp_path / "a.flac"):
        with (
            pytest.raises(InputError, match="limit of 24 hours"),
            torchchord.io.audio.files.open_audio(path),
        ):
            pytest.fail("it should be refused before any decoding")


def test_nothing_but_local_files_is_opened(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.mp3"
        (tmp_path / "a.m3u8").write_text(
            f"#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:9,\n{url}\n#EXT-X-ENDLIST\n"
        )
        (tmp_path / "a.mp3").write_text(f"ffconcat version 1.0\nfile {url}\n")
        for path in (url, tmp_path / "a.m3u8", tmp_path / "a.mp3"):
            with pytest.raises(InputError):
                read_audio(path)
        monkeypatch.chdir(tmp_path)
        (tmp_path / url).parent.mkdir(parents=True)
        encode(tmp_path / url, "mp3", "mp3")
        assert_tune(url)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
