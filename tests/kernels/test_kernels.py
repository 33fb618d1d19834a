"""Every kernel beside its reference. Without a GPU, Triton's run in its interpreter."""

import importlib
import math
import os
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from support import DEVICES, TUNE, heard, play

from torchchord import transcribe
from torchchord.core.tensors import zero_padding
from torchchord.dsp.constant_q import constant_q_framing
from torchchord.dsp.downmix import AbsurdSampleError, Downmix
from torchchord.dsp.downsampling import Downsampler
from torchchord.dsp.fourier import fourier_framing
from torchchord.features import CQTChroma, NNLSChroma
from torchchord.features.beats import best_chains
from torchchord.features.cqt import constant_q
from torchchord.features.notes import log_frequency_map, log_spectrogram, log_spectrum, whitened
from torchchord.features.onsets import mel_power
from torchchord.kernels import choice, scan
from torchchord.music.beats.hmm import best_beats, place_moves
from torchchord.runtime.threads import torch_threads
from torchchord.scoring.network.trunk import pitch_convolution
from torchchord.temporal.filters import window_medians
from torchchord.temporal.hmm.recurrences import best_path, forward_gradients, forward_pass

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
both = pytest.mark.parametrize("library", ["numba", pytest.param("triton", marks=pytest.mark.slow)])
seeds = st.integers(0, 999)


def kernel(library, operator):
    """It takes and gives tensors on the CPU."""
    pytest.importorskip(library)
    module, name = operator.kernel_name.split(".")
    package = "cpu" if library == "numba" else "gpu"
    function = getattr(importlib.import_module(f"torchchord.kernels.{package}.{module}"), name)
    device = "cuda" if torch.cuda.is_available() else "cpu"

    def convert(value):
        if not isinstance(value, torch.Tensor):
            return value
        return value.contiguous().numpy() if library == "numba" else value.contiguous().to(device)

    def run(*arguments):
        found = function(*map(convert, arguments))
        many = isinstance(found, tuple)
        return (
            tuple(torch.as_tensor(f).cpu() for f in found) if many else torch.as_tensor(found).cpu()
        )

    return run


def chain(seed, lengths, states, sticky, shared, spread=4, best=False, dtype=torch.float32):
    """Whole numbers, so that ties are common, with a fifth of them minus infinity."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        values = torch.randint(-spread, 1, shape, generator=generator).to(dtype)
        return values.masked_fill(torch.rand(shape, generator=generator) < 0.2, -math.inf)

    batch, lengths = len(lengths), torch.tensor(lengths)
    emissions, initial = draw(batch, max(1, *lengths), states), draw(batch, states)
    table = draw(1 if shared else batch, 3 if sticky else states, states)
    if sticky and best:
        table[:, 0], table[:, 1] = torch.maximum(table[:, 0], table[:, 2]), 0
    return zero_padding(emissions, lengths), table, initial, lengths, sticky


chains = {
    "seed": seeds,
    "lengths": st.lists(st.sampled_from([0, 1, 2, 5, 9]), min_size=1, max_size=3),
    "states": st.sampled_from([1, 2, 5, 25, 70]),
    "sticky": st.booleans(),
    "shared": st.booleans(),
}
edge = {"seed": 0, "lengths": [40, 0, 1], "states": 70, "shared": False}


@both
@given(**chains)
@example(**edge, sticky=True)
@example(**edge, sticky=False)
def test_best_path(library, **case):
    arguments = chain(**case, best=True)
    found = kernel(library, best_path)(*arguments)
    emissions, lengths = arguments[0], arguments[3]
    last = (forward_pass.reference(*arguments)[0] + emissions)[range(len(lengths)), lengths - 1]
    possible = last.amax(1) > -math.inf
    others = []
    for size in (1, 3, 99):
        with mock.patch.object(scan, "_block_size", return_value=size):
            others.append(scan.best_path(*arguments))
    expected = best_path.reference(*arguments)
    for path in (found, *others):
        assert torch.equal(path[possible], expected[possible])
        assert torch.equal(path < 0, expected < 0) and path.max() < case["states"]


@both
@given(**chains, spread=st.sampled_from([4, 2000]))
@example(**edge, sticky=True, spread=2000)
@example(**edge, sticky=False, spread=4)
def test_the_forward_pass_and_its_gradients(library, **case):
    """The wide spread is past what a float64 probability can hold."""
    *learnt, lengths, sticky = chain(**case, dtype=torch.float64)
    found = kernel(library, forward_pass)(*learnt, lengths, sticky)
    expected = forward_pass.reference(
        *(tensor.requires_grad_() for tensor in learnt), lengths, sticky
    )
    torch.testing.assert_close(found, expected)
    for size in (2, 99):
        with mock.patch.object(scan, "_block_size", return_value=size):
            torch.testing.assert_close(scan.forward_pass(*learnt, lengths, sticky), expected)
    weights = torch.randn_like(found[0])
    by_autograd = torch.autograd.grad(expected[0], learnt, weights, materialize_grads=True)
    arguments = (weights, found[0], learnt[0].detach(), learnt[1].detach(), lengths, sticky)
    torch.testing.assert_close(forward_gradients.reference(*arguments), by_autograd)
    torch.testing.assert_close(kernel(library, forward_gradients)(*arguments), by_autograd)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    seed=seeds, size=st.sampled_from([1, 7, 60]), gaps=st.integers(1, 20), nearest=st.integers(1, 9)
)
def test_best_chains(seed, size, gaps, nearest):
    torch.manual_seed(seed)
    arguments = torch.randint(3, (2, size)).float(), torch.randint(3, (2, gaps)).float(), nearest
    found, expected = kernel("triton", best_chains)(*arguments), best_chains.reference(*arguments)
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


def beat_problem(seed, size, metres, count, shortest, whole):
    """Whole numbers make ties common. The second song has a rest, and ends early."""
    torch.manual_seed(seed)
    places = place_moves(metres) / 10
    scores, periods = 2 * torch.randn(2, size, len(places)), torch.randn(2, size, count)
    scores[1, size // 4 : size // 2], scores[1, size - 3 :] = -20, -1e30
    tensors = scores, periods, places, (2 * torch.rand(count)).cumsum(0)
    return *(t.round() if whole else t for t in tensors), shortest, [3.0, 2.0, 4.0]


@pytest.fixture
def small_tiles(monkeypatch):
    """The interpreter scans value by value, padding included."""
    pytest.importorskip("triton")
    if not torch.cuda.is_available():
        monkeypatch.setattr("torchchord.kernels.gpu.beats._TILE", 64)


@pytest.mark.slow
@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=seeds,
    size=st.sampled_from([1, 5, 30]),
    metres=st.sampled_from([(2,), (3,), (3, 2)]),
    count=st.integers(1, 5),
    shortest=st.integers(1, 4),
    whole=st.booleans(),
)
@example(seed=0, size=40, metres=(2,), count=2, shortest=2, whole=True)  # the ring is just full
@example(seed=0, size=30, metres=(2,), count=17, shortest=3, whole=False)
def test_best_beats(small_tiles, **case):
    arguments = beat_problem(**case)
    assert torch.equal(kernel("triton", best_beats)(*arguments), best_beats.reference(*arguments))


@pytest.mark.slow
def test_best_beats_ends_on_scores_that_are_no_numbers(small_tiles):
    arguments = beat_problem(0, 20, (3,), 3, 2, whole=False)
    expected = best_beats.reference(*arguments)
    arguments[0][0, 5, 1], arguments[0][0, 9], arguments[1][0, 15] = math.nan, math.nan, math.inf
    found = kernel("triton", best_beats)(*arguments)
    assert -1 <= found.min() <= found.max() < 3
    assert torch.equal(found[1], expected[1])


@given(seed=seeds, time=st.integers(1, 30), width=st.sampled_from([1, 3, 13]))
def test_window_medians(seed, time, width):
    torch.manual_seed(seed)
    values = torch.randint(5, (2, time + width - 1, 3)).float().log()
    expected = values.unfold(1, width, 1).median(3).values
    assert torch.equal(kernel("numba", window_medians)(values, width), expected)
    assert torch.equal(window_medians.reference(values, width), expected)
    assert torch.equal(window_medians.in_torch(values, width), expected)


@pytest.mark.parametrize("rate", [2000, 8000, 44100])
@settings(max_examples=8)
@given(seed=seeds, time=st.integers(1, 4), level=st.sampled_from([0, 1e-7, 1, 1e4]))
def test_the_passes_over_a_spectrum(rate, seed, time, level):
    torch.manual_seed(seed)
    front = NNLSChroma(rate)
    fourier = level * torch.randn(3, time, len(front.window) // 2 + 1, 2) ** 3
    expected = (fourier.double().square().sum(3) + 1e-24).sqrt() @ torch.from_numpy(
        log_frequency_map(len(front.window), front.framing.rate)
    )
    for function in (log_spectrum.reference, log_spectrum.in_torch):
        spectrum = function(fourier, front.log_map, front.spans)
        torch.testing.assert_close(spectrum, expected.float(), atol=0, rtol=1e-4)
    arguments = (spectrum, 20 * torch.rand(3, time) - 10, front.bandwidths, front.running_mean)
    arguments = [tensor.double() for tensor in arguments]
    found, expected = kernel("numba", whitened)(*arguments), whitened.reference(*arguments)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@given(rate=st.sampled_from([2000, 4000, 8000, 44100, 48000]), count=st.sampled_from([1, 7, 8, 37]))
def test_the_log_spectrogram(rate, count):
    front = NNLSChroma(rate)
    samples = torch.randn(2, front.framing.span(count)) + 1
    sizes = (front.spans, front.framing.step, count, front.zero_padded)
    found = kernel("numba", log_spectrogram)(samples, front.window, front.log_map, *sizes)
    exact = (tensor.double() for tensor in (samples, front.window, front.log_map))
    expected = log_spectrogram.reference(*exact, *sizes).float()
    torch.testing.assert_close(found, expected, atol=2e-7, rtol=1e-4)


@given(
    rate=st.sampled_from([2000, 5000, 44100, 48000]),
    count=st.sampled_from([4, 5, 32, 35, 70]),
    trained=st.booleans(),
)
def test_constant_q(rate, count, trained):
    front = CQTChroma(rate)
    kernels = front.kernels + trained * 1e-3 * torch.randn_like(front.kernels)
    samples = torch.randn(2, front.framing.span(count)) + 1
    arguments = (
        samples,
        kernels,
        front.transform.halving,
        front.transform.offset,
        front.framing.step,
        count,
    )
    torch.testing.assert_close(
        kernel("numba", constant_q)(*arguments), constant_q.reference(*arguments)
    )


@given(rate=st.sampled_from([2000, 8000, 44100, 48000]), count=st.sampled_from([1, 2, 7, 37]))
def test_the_mel_power(rate, count):
    bands = NNLSChroma(rate).bands
    samples = torch.randn(2, bands.framing.span(count)) + 1
    sizes = (bands.start, bands.step, 4 * count)
    found = kernel("numba", mel_power)(samples, bands.window, bands.mel, *sizes)
    exact = (tensor.double() for tensor in (samples, bands.window, bands.mel))
    expected = mel_power.reference(*exact, *sizes).float()
    torch.testing.assert_close(found, expected, atol=2e-7, rtol=1e-4)


@given(
    channels=st.tuples(st.integers(1, 9), st.integers(4, 9)),
    size=st.sampled_from([24, 25, 96, 100, 215]),
    taps=st.sampled_from([1, 3]),
    dilation=st.sampled_from([1, 2, 8, 37]),
)
def test_the_pitch_convolution(channels, size, taps, dilation):
    inputs, outputs = channels
    values = torch.randn(2, 12, inputs, size + (taps - 1) * dilation)
    weight = torch.randn(taps, 12, outputs, inputs)
    expected = pitch_convolution.reference.__wrapped__(values.double(), weight.double(), dilation)
    with torch_threads(1):
        found = kernel("numba", pitch_convolution)(values, weight, dilation)
    torch.testing.assert_close(found, expected.float(), atol=1e-4, rtol=0)


def downsampled(mode, framing, blocks):
    with mock.patch.dict(os.environ, TORCHCHORD_KERNELS=mode):
        downsampler, downmix = Downsampler(framing, numba=True), Downmix(framing.sample_rate)
        parts = [part for block in blocks for part in downmix(block)]
        chunks = [chunk for part in parts for chunk in downsampler.push(part)]
        return np.concatenate([chunk.samples for chunk in chunks + downsampler.close()])


@given(
    framing=st.builds(
        lambda rule, rate: rule(rate),
        st.sampled_from([constant_q_framing, fourier_framing]),
        st.sampled_from([8000, 22050, 44100, 48000, 192000]),
    ),
    sizes=st.lists(st.integers(1, 50) | st.integers(1, 20_000), min_size=1, max_size=5),
    channels=st.integers(1, 3),
    dtype=st.sampled_from(["i2", "i4", "f4", "f8", "u1"]),
    order=st.sampled_from("CF"),
)
def test_mixing_and_decimating_in_one_pass(framing, sizes, channels, dtype, order):
    pytest.importorskip("numba")
    rng, scale = np.random.default_rng(0), 1 if dtype[0] == "f" else np.iinfo(dtype).max
    low = 0 if dtype[0] == "u" else -1
    blocks = [(scale * rng.uniform(low, 1, (channels, n))).astype(dtype, order) for n in sizes]
    np.testing.assert_allclose(
        downsampled("on", framing, blocks), downsampled("off", framing, blocks), atol=1e-5
    )


@pytest.mark.parametrize("mode", ["on", "off"])
@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e11])
def test_an_absurd_sample_is_found_either_way(mode, value):
    block = np.zeros((2, 9000), np.float32)
    block[1, 8999] = value
    with pytest.raises(AbsurdSampleError) as caught:
        downsampled(mode, fourier_framing(44100), [block])
    assert caught.value.index == 8999


def operator_cases():
    for sticky in (False, True):
        *learnt, lengths, _ = chain(0, [6, 0, 3], 4, sticky, shared=sticky, best=True)
        emissions, table, initial = (tensor.clamp_min(-9) for tensor in learnt)
        yield best_path, (emissions, table, initial, lengths, sticky)
        yield (
            forward_gradients,
            (emissions.cos(), emissions.sin(), emissions, table, lengths, sticky),
        )
        learnt = [tensor.clone().requires_grad_() for tensor in (emissions, table, initial)]
        yield forward_pass, (*learnt, lengths, sticky)
    yield best_chains, (torch.rand(2, 30), torch.rand(2, 5), 3)
    yield best_beats, beat_problem(0, 12, (2,), 2, 2, whole=True)


def cpu_only_cases():
    front, cqt = NNLSChroma(), CQTChroma()
    yield (
        constant_q,
        (torch.rand(2, 4000), cqt.kernels, cqt.transform.halving, cqt.transform.offset, 256, 4),
    )
    yield (
        log_spectrogram,
        (torch.rand(2, 7168), front.window, front.log_map, front.spans, 1024, 3, True),
    )
    bands = front.bands
    yield mel_power, (torch.rand(2, 4000), bands.window, bands.mel, 9, 256, 8)
    yield pitch_convolution, (torch.rand(2, 12, 3, 30), torch.rand(3, 12, 4, 3), 2)
    yield window_medians, (torch.rand(2, 9, 3), 5)
    yield log_spectrum, (torch.rand(2, 3, 2049, 2), front.log_map, front.spans)
    yield whitened, (torch.rand(2, 3, 256), torch.rand(2, 3), front.bandwidths, front.running_mean)


@pytest.mark.parametrize("mode", ["on", "off"])
@pytest.mark.slow
def test_opcheck(mode, monkeypatch):
    monkeypatch.setenv("TORCHCHORD_KERNELS", mode)
    for operator, arguments in [*operator_cases(), *cpu_only_cases()]:
        assert set(torch.library.opcheck(operator.call, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("fault", [None, "differs", "fails"])
@pytest.mark.slow
def test_a_gpu_kernel_is_tried_before_it_is_trusted(fault, capsys, small_tiles):
    for operator, arguments in operator_cases():
        arguments = tuple(a.detach() if isinstance(a, torch.Tensor) else a for a in arguments)
        real, calls = kernel("triton", operator), []

        def on_trial(*given, real=real, calls=calls):
            calls.append(given)
            if fault == "fails":
                print("a thousand lines of assembly")
                raise RuntimeError("no compiler")
            return real(given[0].flip(1) if fault else given[0], *given[1:])

        with mock.patch.object(operator, "_trusted", set()):
            if fault:
                with pytest.raises((AssertionError, RuntimeError)):
                    operator.after_trial(on_trial, arguments)
                assert len(calls) == 1 and not capsys.readouterr().out
            else:
                _, second = (operator.after_trial(on_trial, arguments) for _ in range(2))
                assert len(calls) == 3
                torch.testing.assert_close(second, operator.reference(*arguments))


@pytest.mark.parametrize("device", DEVICES)
def test_an_operator_gives_its_reference_on_each_device(device):
    for operator, arguments in operator_cases():
        there = [a.to(device) if isinstance(a, torch.Tensor) else a for a in arguments]
        found, expected = operator.call(*there), operator.reference(*arguments)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_device=False)


def test_a_kernel_that_fails_leaves_the_work_to_the_plain_path(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("TORCHCHORD_KERNELS", "on")
    monkeypatch.setattr(choice, "_failed", set())
    monkeypatch.setattr(choice, "_kernel", lambda *_: lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="is not used on cpu.*division by zero") as caught:
        assert [heard(transcribe(play(), 22050, device="cpu")) for _ in range(2)] == [TUNE] * 2
    assert len(caught) == len({str(warning.message) for warning in caught}) >= 3


def test_the_vectorised_exp_and_log_are_numpys():
    numba = pytest.importorskip("numba")
    from torchchord.kernels.cpu.elementary import exp, log

    both_ways = numba.njit(lambda values: [(exp(x), log(np.exp(x))) for x in values])
    values = np.r_[np.random.default_rng(0).uniform(-700, 700, 999), np.linspace(-1, 1, 999), 0]
    powers, logs = np.array(both_ways(values)).T
    np.testing.assert_allclose(powers, np.exp(values), rtol=1e-12)
    np.testing.assert_allclose(logs, values, rtol=1e-14, atol=1e-15)
    assert [power for power, _ in both_ways(np.array([-np.inf, -701]))] == [0, 0]
