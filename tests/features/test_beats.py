import itertools

import mir_eval
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import random_frames, timed

from torchchord import Boundaries, Frames
from torchchord.cli.synthesis.band import perform
from torchchord.features import BeatChroma, pool, track_beats
from torchchord.features.beats import best_chains


@pytest.mark.parametrize("period", [0.4, 0.5, 0.625])
def test_finds_the_beats_of_a_band(period):
    audio = perform(timed(seconds=8 * period), 11025, seed=0, beat=period)
    beats = track_beats(BeatChroma(11025).onsets(torch.from_numpy(audio)[None]))
    found = beats.times[0, : beats.lengths[0]].double().numpy()
    assert mir_eval.beat.f_measure(period * np.arange(32), found) > 0.9


def test_without_a_pulse_beats_fall_at_120_a_minute():
    beats = track_beats(Frames.from_hop(torch.zeros(1, 500, 1), hop=0.02))
    np.testing.assert_allclose(np.diff(beats.times[0, : beats.lengths[0]]), 0.5, atol=1e-5)
    assert beats.lengths == 20


def test_the_dynamic_programme_equals_a_plain_loop():
    strength, periods = torch.rand(2, 50, dtype=torch.float64), torch.tensor([6.0, 9.0]).double()
    costs = 10 * (torch.arange(14, 3, -1) / periods[:, None]).log() ** 2
    totals, _ = best_chains.call(strength, costs, 4)
    for gains, period, found in zip(strength.numpy(), periods.numpy(), totals, strict=True):
        best = {}
        for t, gain in enumerate(gains):
            best[t] = gain + max(
                best.get(t - d, 0) - 10 * np.log(d / period) ** 2 for d in range(4, 15)
            )
        np.testing.assert_allclose(found, list(best.values()))


@given(st.lists(st.lists(st.integers(-4, 44), max_size=8), min_size=2, max_size=2))
def test_pooling_is_the_mean_over_time(quarters):
    frames = random_frames([10, 6], 3, hop=1.0)
    pooled = pool(frames, Boundaries.from_times([np.array(q) / 4 for q in quarters]))
    for song, length in enumerate((10, 6)):
        cuts = sorted({0, 4 * length, *(q for q in quarters[song] if 0 < q < 4 * length)})
        fine = frames.values[song].repeat_interleave(4, 0)
        expected = torch.stack([fine[a:b].mean(0) for a, b in itertools.pairwise(cuts)])
        assert pooled.lengths[song] == len(expected)
        assert (4 * pooled.edges[song, : len(cuts)]).tolist() == cuts
        torch.testing.assert_close(pooled.values[song, : len(expected)], expected)


def test_pooling_passes_gradcheck():
    frames, cuts = random_frames([6, 6], 2), Boundaries.from_times([[0.15, 0.4], []])
    values = frames.values.requires_grad_()
    assert torch.autograd.gradcheck(lambda v: pool(frames.with_values(v), cuts).values, values)
