"""The same audio gets the same downmix, whichever way it comes in."""

import av
import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from support import TUNE, heard, play

import torchchord
from torchchord.dsp.downmix import Downmix
from torchchord.dsp.fourier import fourier_framing
from torchchord.features.waveforms import downmix
from torchchord.io import read_audio
from torchchord.runtime.reading import LOW_BAND, Reader

RATE = 44100
TONES = play(rate=RATE) / 2
BASS = 0.1 * np.sin(2 * np.pi * 73.4 * np.arange(len(TONES)) / RATE)
NOISE = np.random.default_rng(0).normal(0, 0.1, (2, len(TONES)))
HISS = scipy.signal.sosfilt(scipy.signal.butter(8, 2000, "high", fs=RATE, output="sos"), NOISE[0])
SECONDS = np.arange(len(TONES)) / RATE


def burst(start, seconds):
    return 2 * NOISE[1] * ((start <= SECONDS) & (start + seconds > SECONDS))


def mid_side(mid, side):
    return np.stack([mid + side, mid - side])


#: The channels; the mix that is right for them; and the seconds in which the mix may be another.
CASES = {
    "centred": (mid_side(TONES, 0), TONES, None),
    "uncorrelated": (NOISE, NOISE.mean(0), None),
    "weakly opposed": (mid_side(TONES / 2, TONES), TONES / 2, None),
    "unequal levels": (np.stack([TONES, -0.4 * TONES]), 0.3 * TONES, None),
    "opposed hiss": (mid_side(TONES / 4, HISS), TONES / 4, None),
    "inverted": (mid_side(0, TONES), TONES, None),
    "inverted, nearly equal levels": (np.stack([0.7 * TONES, -TONES]), 0.85 * TONES, None),
    "inverted over an offset": (mid_side(0.3, TONES / 4), TONES / 4, None),
    "inverted bass under hiss": (mid_side(HISS, BASS / 4), BASS / 4, None),
    "inverted after silence": (mid_side(0, TONES * (SECONDS > 2)), TONES * (SECONDS > 2), (2, 2.3)),
    "inverted after faint noise": (
        mid_side(NOISE[0] / 1000, TONES * (SECONDS > 2)),
        TONES,
        (0, 2.3),
    ),
    "inverted at first": (np.stack([TONES, TONES * np.sign(SECONDS - 4.001)]), TONES, (4, 5.2)),
    "inverted later": (np.stack([TONES, TONES * np.sign(4.001 - SECONDS)]), TONES, (4, 5.2)),
    "opposed burst at the start": (mid_side(TONES / 99, burst(0, 0.1)), TONES / 99, (0, 0.6)),
    "opposed burst": (mid_side(TONES / 99, burst(3, 0.3)), TONES / 99, (3, 3.6)),
    "centred burst at the start": (mid_side(burst(0, 0.1), TONES / 99), TONES / 99, (0, 0.6)),
    "centred burst": (mid_side(burst(3, 0.3), TONES / 99), TONES / 99, (3, 3.6)),
}
each_case = pytest.mark.parametrize("case", CASES)


def streamed(channels, size, rate=RATE, numba=False):
    mix = Downmix(rate, numba)
    blocks = np.split(channels.astype("f4"), range(rate // 50, channels.shape[1], size), 1)
    return np.concatenate([part.mono() for block in blocks for part in mix(block)])


def as_tensor(channels, rate=RATE):
    return downmix(torch.tensor(channels).float()[None], torch.tensor([channels.shape[1]]), rate)[0]


def outside(span, size=None, rate=RATE):
    seconds = SECONDS if size is None else np.arange(size) / rate
    return seconds >= 0 if span is None else (seconds < span[0] - 0.05) | (seconds > span[1])


def write_mp3(path, channels, joint):
    with av.open(str(path), "w") as file:
        options = {"joint_stereo": str(int(joint)), "compression_level": "7"}
        stream = file.add_stream("mp3", RATE, options, layout="stereo", bit_rate=320_000)
        frame = av.AudioFrame.from_ndarray(channels.astype("f4"), "fltp", "stereo")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    return str(path)


@each_case
def test_a_channel_is_turned_over_only_where_the_sum_would_cancel(case):
    channels, right, span = CASES[case]
    kept = outside(span)
    np.testing.assert_allclose(streamed(channels, 1 << 18)[kept], right[kept], atol=1e-6)


@each_case
def test_files_arrays_and_tensors_are_mixed_alike(case, tmp_path):
    channels = CASES[case][0]
    expected = streamed(channels, 1 << 20)
    mixes = [as_tensor(channels), streamed(channels, 397), streamed(channels, 30_000, numba=True)]
    for name in ("a.wav", "a.flac"):
        soundfile.write(tmp_path / name, channels.T, RATE, "PCM_24")
        mixes.append(read_audio(tmp_path / name)[0])
    for mix in mixes:
        assert np.abs(np.asarray(mix) - expected).max() < 1e-6


@each_case
@pytest.mark.parametrize("joint", [False, True])
def test_both_mp3_readers_mix_as_a_wav_file_is_mixed(case, joint, tmp_path, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("TORCHCHORD_KERNELS", "on")
    channels, _, span = CASES[case]
    soundfile.write(wav := str(tmp_path / "a.wav"), channels.T, RATE, "FLOAT")
    mp3, framing = write_mp3(tmp_path / "a.mp3", channels, joint), fourier_framing(RATE)
    # In an MP3 file an offset starts with a step, which counts as a burst.
    span = (0, 0.6) if "offset" in case else span
    kept = outside(span, len(TONES) // framing.factor - 500, framing.rate).nonzero()[0][500:]

    def low(chunk):
        lowpass = scipy.signal.butter(8, 1000, fs=framing.rate, output="sos")
        return scipy.signal.sosfilt(lowpass, chunk.samples[framing.lead :])[kept]

    expected = low(next(Reader(fourier_framing).read(wav)))
    for low_band, decoder in ((True, LOW_BAND), (False, "FFmpeg")):
        chunk, ending = Reader(fourier_framing, low_band=low_band).read(mp3)
        assert ending.decoder == decoder
        # A wrong sign leaves an error as large as the signal, and coding leaves much less.
        error, power = (
            np.convolve(samples**2, np.ones(2000), "valid")
            for samples in (low(chunk) - expected, expected)
        )
        assert (error < 0.2 * power + 1e-6).all()


@pytest.mark.parametrize("case", ["opposed hiss", "inverted after silence", "inverted later"])
def test_a_listener_hears_the_same_mix(case):
    channels = CASES[case][0].astype("f4")

    def changes(samples):
        listener = torchchord.Listener(RATE, method="pcr-gamma")
        found = [c for block in np.array_split(samples, 99, -1) for c in listener.push(block)]
        return [(change.time, change.label) for change in found + listener.close()]

    assert changes(channels) == changes(streamed(channels, 1 << 20))
    assert changes(channels)[-1][1] == TUNE[-1]


@pytest.mark.parametrize("rate", [2000, 8000, 48000, 192000])
@pytest.mark.parametrize(
    "gains", [(1, -1, 1, -1, 1, -1), (1, 1, 1, -1, -1, -1), (0, 0, 1, 0, -1, 0), (0.3, -1, 0.7)]
)
def test_many_channels_do_not_cancel_at_any_rate(gains, rate):
    tones = play(rate=rate, seconds=0.25)
    channels = np.outer(gains, tones)
    mix = streamed(channels, 1000, rate, numba=True)
    np.testing.assert_allclose(as_tensor(channels, rate), mix, atol=1e-6)
    assert np.abs(mix).sum() > np.abs(tones).sum() / len(gains)


def test_a_burst_changes_no_chord_away_from_it():
    for channels in (mid_side(TONES, 99 * burst(3.2, 0.1)), mid_side(99 * burst(3.2, 0.1), TONES)):
        labels = heard(torchchord.transcribe(channels, RATE))
        assert (labels[0], *labels[2:]) == (TUNE[0], *TUNE[2:])
