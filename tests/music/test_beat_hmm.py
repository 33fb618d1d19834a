import numpy as np
import pytest
import torch

from torchchord.kernels.choice import installed
from torchchord.model.shipped import beat_tracker
from torchchord.music.beats.hmm import best_beats, place_moves
from torchchord.music.beats.inputs import INPUTS

SHORTEST, COSTS = 3, [0.9, 2.0, 4.5]


def problem(seed, steps=19, shortest=SHORTEST, count=3, dtype=torch.float64):
    torch.manual_seed(seed)
    scores = 3 * torch.randn(3, steps, 5, dtype=dtype) - 2
    scores[1, 2 * steps // 3 :], scores[2, steps // 4 : 3 * steps // 4] = -1e30, -20
    periods, tempi = torch.randn(3, steps, count, dtype=dtype), torch.rand(count).cumsum(0)
    return scores, periods, place_moves((3, 2)).to(dtype) / 9, tempi.to(dtype), shortest, COSTS


def by_recursion(scores, periods, places, tempi):
    """The best total and its beats, by trying every beat before each beat."""
    chains = {}
    for t, p, k in np.ndindex(len(scores), 5, 3):
        ways = [(-COSTS[1], ())]
        for (s, q, j), (total, beats) in chains.items():
            if t - s in (SHORTEST + k, SHORTEST + k + 1):
                ways.append((total + places[q][p] - min(abs(tempi[j] - tempi[k]), COSTS[0]), beats))
            elif t - s > SHORTEST + 3:
                ways.append((total - COSTS[2], beats))
        total, beats = max(ways)
        chains[t, p, k] = total + scores[t][p] + periods[t][k], (*beats, (t, p))
    return max([(0, ()), *chains.values()])[1]


@pytest.mark.parametrize("seed", range(10))
def test_the_path_is_the_best_chain_of_beats(seed):
    scores, periods, places, tempi, *_ = arguments = problem(seed)
    for song, path in enumerate(best_beats.reference(*arguments).tolist()):
        tables = scores[song], periods[song], places, tempi
        expected = by_recursion(*(table.tolist() for table in tables))
        assert tuple((t, p) for t, p in enumerate(path) if p >= 0) == expected


@pytest.mark.skipif(not installed("cpu"), reason="needs numba")
@pytest.mark.parametrize("steps", [1, 8, 19, 400])
def test_the_kernel_finds_the_same_path(steps):
    from torchchord.kernels.cpu import beats

    for seed in range(5):
        arguments = problem(seed, steps, 8 + seed, 1 + 5 * seed, torch.float32)
        found = beats.best_beats(*(a.numpy() if torch.is_tensor(a) else a for a in arguments))
        assert found.tolist() == best_beats.reference(*arguments).tolist()


def test_the_network_does_not_hear_the_padding():
    network, inputs = beat_tracker().network, torch.rand(2, 300, INPUTS)
    together, alone = (
        network(inputs, torch.tensor([300, 90])),
        network(inputs[1:, :90], torch.tensor([90])),
    )
    for one, other in zip(together, alone, strict=True):
        torch.testing.assert_close(one[1:, :90], other, atol=1e-3, rtol=1e-3)
