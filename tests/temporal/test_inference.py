import itertools
import math

import librosa
import numpy as np
import pytest
import torch
from hmmlearn import _hmmc
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchchord import temporal
from torchchord.kernels import scan
from torchchord.temporal import (
    StayOrSwitch,
    baum_welch,
    forward_backward,
    log_partition,
    viterbi,
)
from torchchord.temporal.hmm.recurrences import best_path, forward_pass


@pytest.fixture(params=["plain", "one block", "in blocks", "kernels"])
def form(request, monkeypatch):
    monkeypatch.setenv("TORCHCHORD_KERNELS", "on" if request.param == "kernels" else "off")
    size = math.isqrt if request.param == "in blocks" else int
    monkeypatch.setattr(scan, "_block_size", lambda _, emissions: size(emissions.shape[1]))
    for recurrence in (best_path, forward_pass) if request.param == "plain" else ():
        monkeypatch.setattr(recurrence, "in_torch", recurrence.reference)


def random_model(kind, batch, time, states):
    """Log-likelihoods, transitions, those as (batch, from, to), and the start."""
    emissions = 2 * torch.randn(batch, time, states, dtype=torch.float64)
    initial = torch.randn(batch, states, dtype=torch.float64).log_softmax(1)
    if kind == "sticky":
        switch = -1 - torch.rand(batch, states, dtype=torch.float64)
        stay = switch + 2 * torch.rand_like(switch)
        matrix = torch.where(torch.eye(states, dtype=torch.bool), stay[:, None], switch[:, None])
        return emissions, StayOrSwitch(stay, switch), matrix, initial
    matrix = torch.randn(1 if kind == "shared" else batch, states, states, dtype=torch.float64)
    matrix[:, 0, 1] = matrix[:, :, -1] = -math.inf
    matrix = matrix.log_softmax(2)
    return emissions, matrix.squeeze(0), matrix.expand(batch, -1, -1), initial


@pytest.mark.parametrize("kind", ["shared", "per song", "sticky"])
@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(lengths=st.lists(st.integers(0, 5), min_size=2, max_size=3), seed=st.integers(0, 99))
def test_equals_an_enumeration_of_every_path(form, kind, lengths, seed):
    torch.manual_seed(seed)
    emissions, transitions, matrices, initial = random_model(kind, len(lengths), 5, 3)
    for song, length in enumerate(lengths):
        emissions[song, length:] = torch.nan
    arguments = (emissions, transitions, torch.tensor(lengths))
    path, posterior = (
        viterbi(*arguments, initial=initial),
        forward_backward(*arguments, initial=initial),
    )
    for song, length in enumerate(lengths):
        e, a, first = (t[song].exp().numpy() for t in (emissions, matrices, initial))
        weights = {
            p: math.prod((a[p[t - 1], s] if t else first[s]) * e[t, s] for t, s in enumerate(p))
            for p in itertools.product(range(3), repeat=length)
        }
        total, marginals = sum(weights.values()), np.zeros((length, 3))
        for p, weight in weights.items():
            marginals[range(length), p] += weight / total
        assert path[song].tolist() == [*max(weights, key=weights.get), *[-1] * (5 - length)]
        assert posterior.log_partition[song].item() == pytest.approx(math.log(total))
        np.testing.assert_allclose(
            posterior.log_marginals[song, :length].exp(), marginals, atol=1e-9
        )


def test_agrees_with_librosa_and_hmmlearn_on_a_large_model(form):
    pytest.importorskip("numba")  # librosa needs it
    emissions, matrix, _, initial = random_model("shared", 1, 700, 25)
    emissions, start, steps = (
        emissions.log_softmax(2),
        initial[0].exp().numpy(),
        matrix.exp().numpy(),
    )
    expected = librosa.sequence.viterbi(emissions[0].exp().numpy().T, steps, p_init=start)
    assert viterbi(emissions, matrix, initial=initial)[0].tolist() == expected.tolist()
    total, alphas = _hmmc.forward_log(start, steps, emissions[0].numpy())
    betas = _hmmc.backward_log(start, steps, emissions[0].numpy())
    posterior = forward_backward(emissions.float(), matrix.float(), initial=initial.float())
    assert posterior.log_partition.item() == pytest.approx(total, rel=1e-5)
    np.testing.assert_allclose(
        posterior.log_marginals[0].exp(), np.exp(alphas + betas - total), atol=1e-4
    )


@pytest.mark.parametrize("kind", ["per song", "sticky"])
def test_marginals_are_the_gradient_of_the_log_partition(form, kind):
    emissions, transitions, _, _ = random_model(kind, 2, 19, 4)
    lengths = torch.tensor([19, 7])
    [gradient] = torch.autograd.grad(
        log_partition(emissions.requires_grad_(), transitions, lengths).sum(), emissions
    )
    marginals = forward_backward(emissions, transitions, lengths).log_marginals.exp()
    torch.testing.assert_close(
        gradient, marginals * (torch.arange(19) < lengths[:, None])[..., None]
    )


def test_gradcheck_in_the_transitions(form):
    emissions, matrix = torch.randn(2, 10, 3).double(), torch.randn(3, 3).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda m: forward_backward(emissions, m).log_marginals, matrix, fast_mode=True
    )


@pytest.mark.parametrize("kind", ["per song", "sticky"])
def test_second_derivatives(form, kind):
    emissions, transitions, _, initial = random_model(kind, 2, 6, 3)
    assert torch.autograd.gradgradcheck(
        lambda e, i: log_partition(e, transitions, torch.tensor([6, 3]), initial=i),
        (emissions.requires_grad_(), initial.requires_grad_()),
        fast_mode=True,
    )


def test_nothing_underflows_on_a_million_frames():
    truth = torch.arange(10**6) // 1000 % 2
    emissions = (3 * torch.eye(2)[truth] - 200)[None]
    matrix = torch.tensor([[0.99, 0.01], [0.01, 0.99]]).log()
    posterior = forward_backward(emissions, matrix)
    assert torch.equal(viterbi(emissions, matrix)[0], truth)
    assert posterior.log_partition.item() == pytest.approx(-197e6, rel=1e-3)
    torch.testing.assert_close(
        posterior.log_marginals[0, -4000:-2000],
        posterior.log_marginals[0, 2000:4000],
        atol=1e-4,
        rtol=0,
    )


def test_baum_welch_climbs_and_recovers_the_transitions():
    rng, true = np.random.default_rng(0), np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0, 0.7]])
    states = [0]
    for _ in range(3999):
        states.append(rng.choice(3, p=true[states[-1]]))
    seen = torch.tensor(states) + 0.3 * torch.randn(2, 4000, dtype=torch.float64)
    emissions, lengths = (
        -0.5 * ((seen[..., None] - torch.arange(3)) / 0.3) ** 2,
        torch.tensor([4000, 300]),
    )
    start, totals = temporal.uniform_transitions(3).double(), []
    for iterations in (0, 1, 2, 3, 10):
        fitted = baum_welch(emissions, start, lengths, iterations=iterations)
        totals.append(log_partition(emissions, fitted.transitions, lengths, initial=fitted.initial))
    assert (torch.stack(totals).diff(dim=0) > 0).all()
    np.testing.assert_allclose(fitted.transitions[0].exp(), true, atol=0.04)


def test_transition_tables():
    fifths = temporal.circle_of_fifths_transitions(epsilon=0.5).exp()
    among_chords = fifths[0, :24] / fifths[0, :24].sum()
    for chord, distance in ((0, 0), (16, 1), (21, 1), (7, 2), (6, 12)):
        assert among_chords[chord].item() == pytest.approx((12 - distance + 0.5) / (144 + 12))
    keys = temporal.key_profile_transitions(stay=0.9).exp()
    assert keys[0].topk(2).indices.tolist() == [0, 21] and keys[0, 0].item() == pytest.approx(0.9)
    counted = temporal.counted_transitions(
        [["C:maj", "G:7", "X", "D:maj", "D:maj"]], smoothing=0
    ).exp()
    assert counted[2, [2, 9]].tolist() == pytest.approx([0.5, 0.5])
    for table in (fifths, keys, counted, temporal.uniform_transitions(5, stay=0.5).exp()):
        torch.testing.assert_close(table.sum(1), torch.ones(len(table)))
