"""Our reader of MP3's low band, beside FFmpeg."""

import json
import os
import shutil
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from support import TUNE, cli, command_line, encode, outputs, play, python, write_wav

from torchchord import InputError
from torchchord.core import limits
from torchchord.dsp.constant_q import constant_q_framing, reference_framing
from torchchord.dsp.fourier import fourier_framing
from torchchord.model.building import ModelSettings
from torchchord.runtime.engine import Engine
from torchchord.runtime.reading import LOW_BAND, Reader
from torchchord.runtime.settings import Request, Settings

pytest.importorskip("numba")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def kernels_on(monkeypatch):
    monkeypatch.setenv("TORCHCHORD_KERNELS", "on")


def music(rate, seconds=1.0):
    """(samples, 2), with hits in one channel and in both, which call for short blocks."""
    tune, rng = play(rate=rate, seconds=seconds), np.random.default_rng(0)
    time = np.arange(len(tune)) / rate
    both, left = (rng.normal(0, 0.2, len(tune)) * np.exp(-80 * (time % gap)) for gap in (0.5, 0.37))
    return 0.7 * np.column_stack([tune + both + left * (time > 2), tune * (1 - time / 40) + both])


def made(folder, command, rate=44100, samples=None):
    program, *flags = command.split()
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    source = write_wav(folder / "in.wav", music(rate) if samples is None else samples, rate)
    flags = ["-v", "error", "-i", source, *flags] if program == "ffmpeg" else [*flags, source]
    done = subprocess.run([program, *flags, folder / "song.mp3"], capture_output=True, text=True)
    if "Unknown encoder" in done.stderr:
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr
    return folder / "song.mp3"


def read(path, rule, numba, top=0):
    *chunks, ending = Reader(rule, numba=numba, top=top, low_band=numba).read(str(path))
    chunks = chunks[max(index for index, chunk in enumerate(chunks) if chunk.start == 0) :]
    framing = rule(chunks[0].sample_rate)
    assert all(len(chunk.samples) == framing.span(chunk.frames) for chunk in chunks)
    samples = np.concatenate([chunk.samples[: chunk.frames * framing.step] for chunk in chunks])
    return samples[framing.lead :][: ending.samples // framing.factor], ending, framing


def assert_as_ffmpeg(path, rules=(fourier_framing, constant_q_framing), top=0):
    for rule in rules:
        ours, ending, framing = read(path, rule, True, top)
        theirs, expected, _ = read(path, rule, False)
        assert expected.decoder == "FFmpeg" and ending == expected._replace(decoder=LOW_BAND)
        hertz, power = scipy.signal.welch(
            np.stack([theirs, ours - theirs])[:, 20:-20], framing.rate
        )
        signal, error = power[:, hertz <= (top or framing.passband)].sum(1)
        assert error < (1e-4 if top else 1e-6) * signal  # above the passband FFmpeg's has aliases


def assert_left_to_ffmpeg(path):
    (ours, ending, _), (theirs, expected, _) = (
        read(path, fourier_framing, n) for n in (True, False)
    )
    assert ending == expected and ending.decoder == "FFmpeg"
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    return ending.warnings


@pytest.mark.parametrize("rate", [22050, 24000, 32000, 44100, 48000])
@pytest.mark.parametrize("layout", ["mono", "stereo"])
def test_every_rate(rate, layout, tmp_path):
    path = encode(tmp_path / "a.mp3", "mp3", "mp3", rate, layout, music(rate)[:, 0].astype("f4"))
    assert_as_ffmpeg(path)


@pytest.mark.parametrize(
    "command",
    [
        "lame -b 320",
        "lame -b 64 --resample 44.1",
        "lame -V 2",
        "lame --abr 150",
        "lame -m s",
        "lame -m d",
        "lame -m f -p",
        "lame -m m -p -V 5",
        "lame -t",
        "lame --nores -q 0",
        "lame --resample 22.05 -V 4 -q 0",
        "lame --tt title --add-id3v2 --pad-id3v2-size 70000",
        "ffmpeg -c:a libshine -b:a 128k",
        "ffmpeg -c:a libshine -ar 48000 -ac 1",
        "ffmpeg -f lavfi -i color=s=64x64:d=0.04 -map 0 -map 1 -c:v png -write_id3v1 1",
    ],
)
def test_ordinary_files_of_two_encoders(command, tmp_path):
    assert_as_ffmpeg(made(tmp_path, command))


@pytest.mark.parametrize("mode", ["j", "s"])
@pytest.mark.parametrize("gains", [(1, -1), (1, -0.9), (-0.3, 1), (0, 1)])
def test_channels_in_opposite_phase(mode, gains, tmp_path):
    assert_as_ffmpeg(made(tmp_path, f"lame -m {mode}", samples=music(44100) * gains))


def test_onsets_get_a_wider_band_and_the_reference_all(tmp_path):
    path = made(tmp_path, "lame")
    on_beats, hmm = Settings(request=Request(boundaries="auto")), Settings(ModelSettings("hmm"))
    tops = [Engine(settings).reader.top for settings in (Settings(), on_beats, hmm)]
    assert tops == [0, 4500, 4500]
    assert_as_ffmpeg(path, [fourier_framing], top=4500)
    assert read(path, reference_framing, True)[1].decoder == "FFmpeg"


def ape_tag():
    item = struct.pack("<II", 4, 0) + b"Title\0song"
    ends = (struct.pack("<IIII8x", 2000, len(item) + 32, 1, flags << 28) for flags in (10, 8))
    return item.join(b"APETAGEX" + end for end in ends)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data + ape_tag(),
        lambda data: data + ape_tag() + b"TAG" + bytes(125),
        lambda data: 2 * (b"ID3\3\0\0\0\0\1\0" + bytes(128)) + bytes(300) + data,
        lambda data: data[20 * 384 :],
        lambda data: data[9000:],
        lambda data: data[9000:50_001],
    ],
    ids=["APE", "APE and ID3v1", "two ID3v2 and zeros", "cut at a frame", "cut", "cut twice"],
)
def test_tags_and_clips(change, tmp_path):
    path = made(tmp_path, "lame -t -b 128", 48000)
    path.write_bytes(change(path.read_bytes()))
    assert_as_ffmpeg(path)


def test_a_clip_that_ffmpeg_cut(tmp_path):
    whole = made(tmp_path, "lame -V 0").rename(tmp_path / "whole.mp3")
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", whole, "-ss", "1", "-c", "copy", tmp_path / "a.mp3"]
    )
    assert_as_ffmpeg(tmp_path / "a.mp3")


@pytest.mark.parametrize(
    ("change", "warned"),
    [
        (lambda data: data[:30_000], True),
        (lambda data: data[:30_000] + bytes(3000) + data[33_000:], True),
        (lambda data: data + data, False),
        (lambda data: data[: 50 * 384 + 3] + b"\x50" + data[50 * 384 + 4 :], False),
    ],
    ids=["cut short of its header", "a hole", "joined", "intensity stereo"],
)
def test_what_is_not_regular_is_left_to_ffmpeg(change, warned, tmp_path):
    path = made(tmp_path, "lame -b 128", 48000)
    path.write_bytes(change(path.read_bytes()))
    assert bool(assert_left_to_ffmpeg(path)) == warned


def test_a_late_change_of_rate_starts_the_file_anew(tmp_path):
    long = made(tmp_path, "lame -t -q 9", samples=np.tile(play(rate=44100), 14)).read_bytes()
    (tmp_path / "song.mp3").write_bytes(long + made(tmp_path, "lame -t", 32000).read_bytes())
    starts = [
        part.start for part in list(Reader(fourier_framing).read(str(tmp_path / "song.mp3")))[:-1]
    ]
    assert starts.count(0) == 2
    assert_left_to_ffmpeg(tmp_path / "song.mp3")
    assert cli("transcribe", tmp_path / "song.mp3").stdout.split()[2::3][:56] == TUNE * 14


def test_errors_stay_ffmpegs(tmp_path):
    for data, cause in ((b"", "empty"), (b"\xff\xfb\x90\0" * 9, "decoded"), (b"ID3\3", "decoded")):
        (tmp_path / "a.mp3").write_bytes(data)
        with pytest.raises(InputError, match=cause):
            read(tmp_path / "a.mp3", fourier_framing, True)


@pytest.mark.parametrize("command", ["lame", "lame -t"])
def test_a_file_that_is_too_long_is_refused_before_any_of_it_is_analysed(
    command, tmp_path, monkeypatch
):
    path = made(tmp_path, command, samples=np.tile(play(rate=44100), 14))
    monkeypatch.setattr(limits, "MAX_SECONDS", 105)
    with pytest.raises(InputError, match="longer than the limit"):
        next(Reader(fourier_framing).read(str(path)))


def test_a_long_file_takes_no_more_memory(tmp_path):
    path, peaks = made(tmp_path, "lame -t --nores -b 320"), []
    piece = path.read_bytes()
    for copies in (100, 100, 400):
        path.write_bytes(piece * copies)
        tracemalloc.start()
        *_, decoder = (
            getattr(part, "decoder", "") for part in Reader(fourier_framing).read(str(path))
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert decoder == LOW_BAND and peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize("feed", ["", "spawn"])
def test_runs_give_ffmpegs_chords(feed, tmp_path, monkeypatch):
    for rate in (44100, 48000):
        encode(tmp_path / f"{rate}.mp3", "mp3", "mp3", rate, "stereo")
    monkeypatch.setenv("TORCHCHORD_FEED", feed)
    for mode in ("on", "off"):
        monkeypatch.setenv("TORCHCHORD_KERNELS", mode)
        assert cli("transcribe", tmp_path, "-o", tmp_path / mode, "--jobs", 2).exit_code == 0
    assert outputs(tmp_path / "on") == outputs(tmp_path / "off")


def test_a_file_gives_the_same_on_every_call_and_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHCHORD_KERNELS", "auto")
    path = encode(tmp_path / "a.mp3", "mp3", "mp3", layout="stereo")
    code = f"""
import json, torchchord
songs = [torchchord.transcribe({str(path)!r}) for _ in range(20)]
print(json.dumps([(s.intervals.tolist(), s.labels, s.confidences.tolist()) for s in songs]))
"""
    first, *later = json.loads(python(code))
    assert later == [first] * 19 and first[1][:4] == TUNE
    command = subprocess.run(command_line("transcribe", path), capture_output=True, text=True)
    assert command.stdout.split()[2::3] == first[1]


@pytest.mark.slow
def test_mutated_files_with_bounds_checking(tmp_path):
    path = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, "-m", "scripts.fuzzing.mp3", "--runs", "4000"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout.split()[-2]) > 1000
