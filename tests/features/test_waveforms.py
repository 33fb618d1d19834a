"""The forms of audio that a model takes, and its sample rate."""

import pickle

import pytest
import torch
from support import TUNE, heard, play
from torch import nn

import torchchord
from torchchord import Boundaries, Recognizer, UsageError, features
from torchchord.features.waveforms import downmix

RATE = 22050
MUSIC = torch.from_numpy(play()) / 2
FRONT_ENDS = ["CQT", "Notes", "CQTChroma", "NNLSChroma", "NoteChroma", "BeatChroma"]


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_every_form_of_the_same_audio_gives_the_same(name):
    model, rounded = getattr(features, name)(RATE), (128 * MUSIC[: 2 * RATE]).round()
    mono = rounded / 128
    expected = model(mono[None]).values
    forms = [
        mono,
        mono[None, None],
        torch.stack([1.5 * mono, 0.5 * mono])[None],
        torch.stack([0 * mono, -1.5 * mono, 1.5 * mono])[None],
        (rounded + 128).to(torch.uint8),
        rounded.to(torch.int8),
        (rounded * 2**8).short().expand(1, 2, -1),
        (rounded * 2**24).int()[None],
        (rounded * 2**8).long(),
    ]
    for form in forms:
        torch.testing.assert_close(model(form).values, expected, atol=1e-3, rtol=1e-3)


def test_channels_of_a_ragged_batch_are_mixed_song_by_song():
    model, short = features.CQTChroma(RATE), 3 * RATE
    batch = torch.stack([MUSIC, MUSIC, MUSIC, -MUSIC]).view(2, 2, -1)
    batch[1, :, short:] = torch.nan
    frames = model(batch.requires_grad_(), [len(MUSIC), short])
    expected = model(MUSIC.expand(2, -1), torch.tensor([len(MUSIC), short]))
    torch.testing.assert_close(frames.values, expected.values)
    frames.values.sum().backward()
    assert batch.grad.isfinite().all() and batch.grad[1, 1].any()


@pytest.mark.parametrize(
    "waveforms",
    [
        torch.zeros(1, 900, 2),
        torch.zeros(1, 1, 1, 9),
        torch.zeros(900, dtype=torch.bool),
        MUSIC.numpy(),
    ],
)
def test_other_forms_are_refused(waveforms):
    with pytest.raises(UsageError, match=r"\(batch, channels, samples\)"):
        features.CQTChroma(RATE)(waveforms)


@pytest.mark.parametrize("method", ["neural", "pcr-gamma", "hmm"])
@pytest.mark.parametrize("rate", [16000, 44100, 48000])
@pytest.mark.filterwarnings("error:no sample_rate")
def test_a_call_is_served_at_the_rate_it_states(method, rate):
    pytest.importorskip("torchaudio")
    model, batch = torchchord.recognizer(method), torch.from_numpy(play(rate=rate)).repeat(2, 1)
    batch[1, 4 * rate :] = torch.nan
    cuts = Boundaries.from_times([[2, 4, 6], [2]])
    for segments in (None, cuts):
        out = model(batch, [8 * rate, 4 * rate], segments=segments, sample_rate=rate)
        whole, half = model.transcriptions(out)
        assert (heard(whole), heard(half, 2)) == (TUNE, TUNE[:2])
        assert (whole.duration, half.duration) == pytest.approx((8, 4))


def test_a_rate_that_cannot_be_served_is_refused():
    with pytest.raises(UsageError, match="build with sample_rate=44101"):
        features.CQTChroma(44100)(MUSIC, sample_rate=44101)
    with pytest.raises(UsageError, match="whole number of Hz"):
        features.CQTChroma(44100)(MUSIC, sample_rate=44.1)

    class Own(nn.Module):
        sample_rate = RATE

        def forward(self, waveforms, lengths):
            return features.CQTChroma(RATE)(waveforms, lengths)

    model = Recognizer(Own(), torchchord.scoring.TemplateFit())
    assert heard(model.transcriptions(model(MUSIC, sample_rate=RATE))[0]) == TUNE
    with pytest.raises(UsageError, match="Own takes no sample_rate, and is not for 8000 Hz"):
        model(MUSIC, sample_rate=8000)


@pytest.mark.parametrize("name", ["recognizer", *FRONT_ENDS])
def test_a_model_that_is_told_no_rate_assumes_none(name):
    build = torchchord.recognizer if name == "recognizer" else getattr(features, name)
    untold = pickle.loads(pickle.dumps(build()))
    for _ in range(2):
        with pytest.raises(UsageError, match="sample_rate is not known"):
            untold(MUSIC[:999])
    found, wanted = untold(MUSIC[:9999], sample_rate=44100), build(sample_rate=44100)(MUSIC[:9999])
    field = "scores" if name == "recognizer" else "values"
    torch.testing.assert_close(getattr(found, field), getattr(wanted, field))


@pytest.mark.parametrize("channels", [1, 2, 6])
def test_samples_by_channels_is_refused(channels):
    with pytest.raises(UsageError, match=r"give \(batch, channels, samples\)"):
        features.CQTChroma(RATE)(torch.zeros(3000, channels))


@pytest.mark.parametrize("scale", [2**11, 2**15, 2**23, 2**31])
def test_int32_gives_its_chords_whatever_bits_it_fills(scale):
    whole = (MUSIC.double() * scale).int()
    model = torchchord.recognizer(sample_rate=RATE)
    padded = torch.cat([whole, torch.full((9,), 2**30, dtype=torch.int32)])
    assert heard(model.transcriptions(model(padded, [len(whole)]))[0]) == TUNE
    assert heard(torchchord.transcribe(whole.numpy(), RATE)) == TUNE
    listener = torchchord.Listener(RATE)
    changes = [c for block in whole.split(4000) for c in listener.push(block)] + listener.close()
    assert {change.label for change in changes} >= set(TUNE)


def test_quiet_audio_that_was_scaled_up_to_32_bits_keeps_its_level():
    model, quiet = features.CQT(RATE), (MUSIC[:9999] * 200).int() << 8
    torch.testing.assert_close(model(quiet).values * 1e6, model(quiet / 2**31).values * 1e6)


class Stereo(nn.Module):
    def forward(self, waveforms, lengths):
        return downmix(waveforms, lengths, RATE)


def half_inverted(batch, size):
    waveforms = MUSIC[:size].repeat(batch, 2, 1)
    waveforms[0, 1, size // 2 :] *= -1
    waveforms[1, 1] *= -1
    return waveforms, torch.tensor([size, size // 2, 5][:batch])


@pytest.mark.parametrize("size", [0, 1, 219, 220, 221, 7000])
def test_the_downmix_of_a_song_does_not_depend_on_its_padding(size):
    song, lengths = torch.stack([MUSIC, -MUSIC])[None, :, :size], torch.tensor([size])
    for value in (0.0, 9.0, torch.nan):
        padded = nn.functional.pad(song, (0, RATE), value=value)
        assert torch.equal(Stereo()(padded, lengths)[:, :size], Stereo()(song, lengths))


@pytest.mark.parametrize("how", ["export", "compile"])
def test_the_downmix_is_traced_for_any_size(how):
    if how == "export":
        batch, samples = torch.export.Dim("batch"), torch.export.Dim("samples", min=RATE // 2)
        free = {0: batch, 2: samples}, {0: batch}
        traced = torch.export.export(Stereo(), half_inverted(2, RATE), dynamic_shapes=free).module()
    else:
        traced = torch.compile(Stereo(), fullgraph=True, dynamic=True, backend="aot_eager")
    for batch in (half_inverted(3, 8 * RATE), half_inverted(2, RATE // 2)):
        torch.testing.assert_close(traced(*batch), Stereo()(*batch))
