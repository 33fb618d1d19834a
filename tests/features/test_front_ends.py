import functools
import math
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import distance, play

from torchchord.cli.synthesis.band import demo_piece
from torchchord.dsp import downsampling
from torchchord.dsp.downmix import Downmix
from torchchord.dsp.framing import lowpass_taps, row_matrices
from torchchord.features import (
    CQT,
    BeatChroma,
    CQTChroma,
    NNLSChroma,
    ReferenceChroma,
    notes,
)
from torchchord.features.downsampling import downsample, joined_matrix

ALL = [CQTChroma, NNLSChroma, BeatChroma, ReferenceChroma]


def skip_without_torchaudio(kind):
    if kind is ReferenceChroma:
        try:
            import torchaudio  # noqa: F401
        except (ImportError, OSError, RuntimeError):
            pytest.skip("torchaudio does not import beside this torch")


@pytest.mark.parametrize("factor", [2, 5, 16])
def test_downsampling_is_a_filter_with_a_stride(factor):
    samples = torch.randn(3, 3001)
    out = downsample(samples, joined_matrix(row_matrices(factor, 0.3 / factor)))
    for row, found in zip(samples.numpy(), out.numpy(), strict=True):
        expected = np.convolve(row, lowpass_taps(factor, 0.3 / factor), "valid")[::factor]
        np.testing.assert_allclose(found, expected[: len(found)], atol=1e-5)


@pytest.mark.parametrize("rate", [8000, 44100, 48000])
def test_the_tuned_chroma_is_within_one_percent_of_the_reference(rate):
    skip_without_torchaudio(ReferenceChroma)
    music = torch.from_numpy(demo_piece(rate)[0])[None, : 6 * rate]
    fast, reference = CQTChroma(rate)(music), ReferenceChroma(rate)(music)
    assert torch.equal(fast.edges, reference.edges)
    assert distance(fast.values, reference.values) < 0.01


@pytest.mark.parametrize("kind", [CQTChroma, NNLSChroma])
@pytest.mark.parametrize("rate", [2000, 8000, 11025, 12000, 16000, 32001, 48000, 96000, 192000])
def test_any_rate_finds_the_chords_tones(kind, rate):
    frames = kind(rate)(torch.from_numpy(play(["D:min"], rate=rate))[None])
    assert set(frames.values[0, :, :12].sum(0).topk(3).indices.tolist()) == {2, 5, 9}
    assert frames.hop == pytest.approx(0.093, abs=2e-3)


@pytest.mark.parametrize("cents", [-40, -15, 0, 25, 42])
def test_tuning_is_found_and_undone(cents):
    chroma, detuned = CQTChroma(22050), torch.from_numpy(play(cents=cents))[None]
    spectrum = chroma.analyse(chroma.lower(detuned))
    assert 1200 * math.log2(chroma.finish(spectrum).tuning / 440) == pytest.approx(cents, abs=6)
    for kind in (chroma, NNLSChroma(22050)):
        in_tune = kind(torch.from_numpy(play())[None]).values
        assert torch.cosine_similarity(kind(detuned).values.flatten(), in_tune.flatten(), 0) > 0.97


@pytest.mark.parametrize("kind", ALL)
def test_blocks_give_the_same_as_one_piece(kind, monkeypatch):
    skip_without_torchaudio(kind)
    model, music = kind(22050), torch.from_numpy(play()).expand(2, -1)
    monkeypatch.setattr(kind, "_CACHED_FRAMES", 1 << 20)
    whole = model.analyse(model.lower(music)).values
    monkeypatch.setattr(kind, "_CACHED_FRAMES", 1)
    assert distance(model.analyse(model.lower(music)).values, whole) < 1e-5


@given(
    kind=st.sampled_from([CQTChroma, NNLSChroma, functools.partial(CQT, octaves=4)]),
    rate=st.sampled_from([2000, 11025, 22050, 48000]),
    sizes=st.lists(st.integers(1, 300) | st.integers(1, 40_000), min_size=1, max_size=8),
)
def test_downsampling_without_torch_is_the_same_however_the_samples_are_cut(kind, rate, sizes):
    model, samples = kind(rate), torch.randn(sum(sizes)) + 1
    expected, framing = model.lower(samples[None]).samples[0].numpy(), model.framing
    with mock.patch.object(downsampling, "CHUNK_SAMPLES", 1):
        downsampler = downsampling.Downsampler(framing, numba=True)
    chunks = [
        s
        for block in samples.split(sizes)
        for s in downsampler.push(*Downmix(rate)(block[None].numpy()))
    ]
    frames = 0
    for chunk in [*chunks, *downsampler.close()]:
        assert chunk.start == frames
        own = expected[frames * framing.step : framing.span(frames + chunk.frames)]
        np.testing.assert_allclose(chunk.samples, own, atol=1e-5)
        frames += chunk.frames
    assert frames == math.ceil(len(samples) / model.stride)


def test_a_stage_refuses_samples_of_another_rate():
    with pytest.raises(ValueError, match="for 8000 Hz, not for 16000"):
        CQTChroma(8000).analyse(CQTChroma(16000).lower(torch.zeros(1, 99)))


@pytest.mark.parametrize("kind", [CQTChroma, NNLSChroma, BeatChroma])
def test_level_and_dc_offset_do_not_change_the_shape(kind):
    model, music = kind(22050), torch.from_numpy(play(["N", "C:maj", "N"]))[None]
    plain = model(music).values
    assert distance(model(music + 0.4).values, plain) < 5e-3
    quiet = model(music / 1000).values
    assert distance(quiet / quiet.norm(), plain / plain.norm()) < 0.02
    assert not model(torch.full((1, 30000), 0.4)).values.any()


def test_the_solver_converges_to_scipys_least_squares():
    profiles, spectrum = notes.note_profiles(), np.random.default_rng(0).random(notes.BINS) ** 4
    project, descend = notes.solver_matrices(torch.from_numpy(profiles))
    target = torch.from_numpy(spectrum)[None] @ project
    exact = torch.from_numpy(scipy.optimize.nnls(profiles, spectrum)[0])
    assert distance(notes.least_squares(target, descend, 300)[0], exact) < 1e-6
    assert distance(notes.least_squares(target, descend, 10)[0], exact) < 0.15


def test_the_bass_half_holds_the_lowest_note():
    for model in (NNLSChroma(22050), CQTChroma(22050, bass=True)):
        assert (
            model(torch.from_numpy(play(["C:maj/3"]))[None]).values[0, :, 12:].sum(0).argmax() == 4
        )


@pytest.mark.parametrize("kind", [CQTChroma, NNLSChroma, ReferenceChroma])
def test_gradcheck(kind):
    skip_without_torchaudio(kind)
    model, waveforms = kind(8000).double(), torch.randn(2, 2000, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda x: model(x, torch.tensor([2000, 900])).values,
        waveforms.requires_grad_(),
        fast_mode=True,
    )


@pytest.mark.parametrize("kind", ALL)
def test_only_what_is_trained_is_stored(kind):
    skip_without_torchaudio(kind)
    assert not kind(8000).state_dict()
    with pytest.raises(ValueError, match=r"any of .*fold"):
        kind(8000, trainable=["folds"])
    model = kind(8000, trainable=True)
    model(torch.randn(1, 9000)).values.sum().backward()
    assert model.state_dict().keys() == {
        name for name, p in model.named_parameters() if p.grad.any()
    }
