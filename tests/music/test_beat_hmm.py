import numpy as np
import pytest
import torch

from torchchord import Transcription
from torchchord.kernels.choice import installed
from torchchord.model.shipped import beat_tracker
from torchchord.music.beats.hmm import best_beats, place_moves
from torchchord.music.beats.inputs import INPUTS
from torchchord.music.tidying import best_path, tidied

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
    network, inputs = beat_tracker(torch.device("cpu")).network, torch.rand(2, 300, INPUTS)
    together, alone = (
        network(inputs, torch.tensor([300, 90])),
        network(inputs[1:, :90], torch.tensor([90])),
    )
    for one, other in zip(together, alone, strict=True):
        torch.testing.assert_close(one[1:, :90], other, atol=1e-3, rtol=1e-3)


def test_changes_cost_by_their_place_as_in_an_enumeration():
    rng = np.random.default_rng(0)
    for _ in range(20):
        scores, costs = rng.normal(size=(5, 3)), rng.uniform(0, 2, 5)

        def total(path, scores=scores, costs=costs):
            return scores[range(5), path].sum() - costs[1:] @ (np.diff(path) != 0)

        assert tuple(best_path(scores, costs)) == max(np.ndindex(*[3] * 5), key=total)


LABELS = ["G:maj", "D:maj", "B:min", "F#:min", "B:dim", "N"]


def tidy(*bars, bass=None):
    """A beat is a label's index, or two of which the first is only a little likelier."""
    beats = [beat for bar in bars for beat in bar]
    probabilities = np.full((len(beats), len(LABELS)), 0.004)
    for cell, beat in enumerate(beats):
        probabilities[cell, np.array(beat)] = 0.98 if isinstance(beat, int) else (0.78, 0.2)
    edges = np.arange(len(beats) + 1) / 2
    song = Transcription(edges[None, [0, -1]], ["N"], beats=edges[:-1], bars=edges[:-1:4])
    song = tidied(song, edges, LABELS, probabilities, bass, doubt_altered=True)
    return [(2 * start, label) for start, _, label in song]


def test_bars_that_repeat_get_the_same_chords_unless_they_clearly_differ():
    plain, blurred, other = [0, 0, 2, 2], [0, (1, 0), 2, 2], [(0, 2), (3, 0), (2, 1), 2]
    found = tidy(plain, blurred, plain, other, plain)
    assert found == [(2 * n, LABELS[2 * (n % 2)]) for n in range(10)]
    assert (5, "D:maj") in tidy(plain, [0, 1, 1, 1], plain, plain)


def test_a_one_beat_chord_a_passing_bass_and_a_flat_fifth_must_earn_their_place():
    assert tidy([0, 0, 0, (1, 0)], [2] * 4) == [(0, "G:maj"), (4, "B:min")]
    assert (3, "D:maj") in tidy([0, 0, 0, 1], [2] * 4)
    bass = np.eye(12)[[7, 7, 7, 11, 11, 11, 11, 11]]
    assert tidy([0] * 4, bass=bass[:4]) == [(0, "G:maj")]
    assert tidy([0] * 4, bass=bass[4:]) == [(0, "G:maj/3")]
    assert tidy([4] * 4) == [(0, "B:dim")]
