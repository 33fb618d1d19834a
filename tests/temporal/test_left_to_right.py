import itertools
import math

import pytest
import torch

from torchchord import UsageError
from torchchord.temporal import alignment_log_sum, best_alignment
from torchchord.training import alignment_loss


def enumerated(values, shortest, changes):
    """The score of every alignment of one song, by its edges."""
    time, states = values.shape
    scores = {}
    for inner in itertools.combinations_with_replacement(range(time + 1), states - 1):
        edges = (0, *inner, time)
        spans = list(itertools.pairwise(edges))
        if all(b - a >= least for (a, b), least in zip(spans, shortest, strict=False)):
            scores[edges] = sum(values[a:b, j].sum() for j, (a, b) in enumerate(spans))
            scores[edges] += sum(changes[a] for a, _ in spans if 0 < a < time)
    return scores


@pytest.mark.parametrize("seed", range(8))
def test_a_ragged_batch_equals_the_enumeration(seed):
    torch.manual_seed(seed)
    values = (3 * torch.randn(6, 7, 4, dtype=torch.float64)).requires_grad_()
    lengths, counts = torch.tensor([7, 7, 5, 3, 1, 0]), torch.randint(1, 5, (6,))
    shortest, changes = torch.randint(3, (6, 4)), torch.randn(6, 7, dtype=torch.float64)
    real = (torch.arange(7) < lengths[:, None])[..., None] & (
        torch.arange(4) < counts[:, None, None]
    )
    given = values.masked_fill(~real, math.nan), lengths, counts
    edges, best = best_alignment(*given, shortest=shortest, changes=changes)
    sums = alignment_log_sum(*given, shortest=shortest, changes=changes)
    for song, (time, count) in enumerate(zip(lengths, counts, strict=True)):
        scores = enumerated(values[song, :time, :count], shortest[song], changes[song])
        if not scores:
            assert best[song] == sums[song] == -math.inf
            continue
        assert tuple(edges[song, : count + 1].tolist()) == max(scores, key=scores.get)
        torch.testing.assert_close(best[song], max(scores.values()))
        torch.testing.assert_close(
            sums[song], total := torch.stack([*scores.values()]).logsumexp(0)
        )
        found, expected = (
            torch.autograd.grad(s, values, retain_graph=True) for s in (sums[song], total)
        )
        torch.testing.assert_close(found, expected)


def test_float32_holds_for_a_long_song():
    values = torch.randn(1, 5000, 300, dtype=torch.float64).mul(3).log_softmax(2)
    gradients = []
    for own in (values.float().requires_grad_(), values.requires_grad_()):
        gradients += torch.autograd.grad(alignment_log_sum(own).sum(), own)
    assert (gradients[0] - gradients[1]).abs().max() < 0.05
    assert (best_alignment(values.float())[0] == best_alignment(values)[0]).float().mean() > 0.98


def test_the_loss_sums_every_path_that_spells_the_chart():
    labels, scores = ["C:maj", "A:min", "N"], torch.randn(2, 5, 3, dtype=torch.float64)
    total = 0
    for logs, time, chart in zip(scores.log_softmax(2), (5, 4), ([0, 1, 0], [1]), strict=True):
        paths = [
            sum(logs[t, label] for t, label in enumerate(path))
            for path in itertools.product(range(3), repeat=time)
            for runs in [[label for label, _ in itertools.groupby(path)]]
            if runs in (chart, [2, *chart], [*chart, 2], [2, *chart, 2])
        ]
        total -= torch.stack(paths).logsumexp(0)
    found = alignment_loss(
        scores, [["C", "C7", "Am", "C"], ["N", "Am7"]], labels, torch.tensor([5, 4])
    )
    torch.testing.assert_close(found, total / 9)
    with pytest.raises(UsageError, match="lists of chords"):
        alignment_loss(scores, ["C", "Am"], labels)


def test_a_model_learns_times_from_charts_alone():
    labels, truth = ["C:maj", "F:maj", "G:maj", "N"], torch.randint(3, (8, 6))
    path = torch.stack([row.repeat_interleave(torch.randperm(6) + 2) for row in truth])
    inputs = torch.eye(4)[path] + 0.1 * torch.randn(*path.shape, 4)
    charts = [[labels[index] for index in row] for row in truth.tolist()]
    charts[0] = labels[:3] * 20  # more chords than frames
    layer = torch.nn.Linear(4, 4)
    optimiser = torch.optim.Adam(layer.parameters(), 0.2)
    for _ in range(40):
        optimiser.zero_grad()
        alignment_loss(layer(inputs), charts, labels).backward()
        optimiser.step()
    assert (layer(inputs).argmax(2) == path).float().mean() > 0.97
