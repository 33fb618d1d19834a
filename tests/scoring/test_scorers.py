import numpy as np
import pytest
import torch
from scipy import optimize, stats

from torchchord import scoring
from torchchord.scoring.network.trunk import PitchConv, pitch_convolution

DIVERGENCES = {
    "euclidean": lambda c, v: np.sum((c - v) ** 2),
    "is": lambda c, v: np.sum(c / v - np.log(c / v) - 1),
    "is-reverse": lambda c, v: np.sum(v / c - np.log(v / c) - 1),
    "kl": lambda c, v: np.sum(c * np.log(c / v) - c + v),
    "kl-reverse": lambda c, v: np.sum(v * np.log(v / c) - v + c),
}


def chroma(*shape):
    return torch.rand(*shape, dtype=torch.float64) + 0.05


@pytest.mark.parametrize("measure", DIVERGENCES)
def test_each_measure_is_its_divergence_at_the_best_scale(measure):
    scorer, frames = (
        scoring.TemplateFit(["C", "Ebm", "G7"], measure=measure).double(),
        chroma(1, 3, 12),
    )
    for frame, found in zip(frames[0].numpy(), scorer(frames)[0], strict=True):
        c = frame / np.linalg.norm(frame, 2 if measure == "euclidean" else 1)
        expected = [
            optimize.minimize_scalar(lambda h, c=c, w=w: DIVERGENCES[measure](c, np.exp(h) * w)).fun
            for w in scorer.templates.numpy()
        ]
        np.testing.assert_allclose(-found, expected, rtol=2e-4)


@pytest.mark.parametrize("noise", ["gaussian", "gamma", "poisson"])
def test_each_likelihood_is_table_one_of_the_paper(noise):
    scorer, frame = scoring.TemplateLikelihood(noise=noise, counts=5).double(), chroma(12)
    c, expected = frame.numpy() / frame.numpy().sum(), []
    for w in scorer.templates.numpy():
        if noise == "gaussian":
            x = c / np.linalg.norm(c)
            expected.append(stats.norm.logpdf(x, x @ w / (w @ w) * w, 0.02**0.5).sum())
        elif noise == "gamma":
            expected.append(stats.gamma.logpdf(c, 3, scale=np.mean(c / w) * w / 3).sum())
        else:
            expected.append(np.sum(5 * c * np.log(5 * w) - 5 * w))
    found = scorer(frame[None, None])[0, 0].numpy()
    np.testing.assert_allclose(found - found[0], np.array(expected) - expected[0], atol=1e-3)


@pytest.mark.parametrize("kind", ["DotProduct", "Mahalanobis", "NaiveBayes", "Gaussian"])
def test_fitted_scorers_equal_a_plain_loop_over_transpositions(kind):
    data, targets, frame = chroma(400, 12), torch.randint(-1, 25, (400,)), chroma(12)
    scorer = getattr(scoring, kind)().double()
    assert scorer.fit(data, targets) == []
    x, values = (frame / frame.max()).numpy(), []
    for chord in range(24):
        rows = [
            np.roll((row / row.max()).numpy(), chord - target)
            for row, target in zip(data, targets.tolist(), strict=True)
            if target // 12 == chord // 12
        ]
        mean, covariance = (
            np.mean(rows, 0),
            np.cov(rows, rowvar=False, bias=True) + 1e-3 * np.eye(12),
        )
        if kind == "DotProduct":
            values.append(x @ mean / np.linalg.norm(mean))
        elif kind == "Mahalanobis":
            values.append(np.sqrt((x - mean) @ np.linalg.solve(covariance, x - mean)))
        else:
            covariance = np.diag(covariance) if kind == "NaiveBayes" else covariance
            values.append(stats.multivariate_normal.pdf(x, mean, covariance))
    values = (
        1 - np.array(values) / max(values) + 1e-3 if kind == "Mahalanobis" else np.array(values)
    )
    np.testing.assert_allclose(
        scorer(frame[None, None])[0, 0].softmax(0), values / values.sum(), atol=1e-5
    )


def test_a_quality_without_examples_is_reported_and_kept():
    scorer = scoring.Gaussian()
    before = scorer.means[1].clone()
    assert scorer.fit(chroma(50, 12), torch.zeros(50, dtype=torch.long)) == ["min"]
    assert torch.equal(scorer.means[1], before)


@pytest.mark.parametrize("kind", sorted({*scoring.__all__} - {"ChordParts"}))
def test_gradcheck(kind):
    scorer = getattr(scoring, kind)().double()
    assert torch.autograd.gradcheck(scorer, chroma(2, 3, 24).requires_grad_(), fast_mode=True)


def test_both_forms_are_a_circular_convolution():
    conv, x = PitchConv(3, 4, taps=3, dilation=2), torch.randn(12, 3, 20)
    expected = sum(
        conv.weight[tap, shift] @ x.roll(shift, 0)[..., 2 * tap : 2 * tap + 16]
        for tap in range(3)
        for shift in range(12)
    )
    for form in (pitch_convolution, pitch_convolution.reference.__wrapped__):
        torch.testing.assert_close(form(x[None], conv.weight, 2)[0], expected)
