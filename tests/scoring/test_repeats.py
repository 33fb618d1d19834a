import pytest
import torch

from torchchord.scoring.network import repeats


def by_a_plain_loop(heard, shares):
    out = shares.clone()
    for step in range(len(shares)):
        total, weights = 0, 0
        for other in range(len(shares)):
            if repeats._NEAREST <= abs(step - other) <= repeats._FARTHEST:
                weight = torch.exp2(
                    repeats._SHARPNESS * (heard[step] @ heard[other] - repeats._ALIKE)
                )
                total, weights = total + weight * shares[other], weights + weight
        doubt = 1 - shares[step].max(1, keepdim=True).values
        out[step] += repeats._HEED * doubt * total / (1 + weights)
    return out


@pytest.mark.parametrize("time", [60, 300])
def test_blocks_give_what_a_plain_loop_gives(time, monkeypatch):
    monkeypatch.setattr(repeats, "_FARTHEST", 25)
    step, shares = repeats.Repeats(), torch.randn(1, time, 2, 5).softmax(3)
    harmony = torch.randn(1, 15, 12).repeat(1, time // 15, 1) + 0.5 * torch.randn(1, time, 12)
    heard = repeats.passages(harmony, step.block_sums)[0].T
    torch.testing.assert_close(
        step(harmony, shares, torch.eye(5))[0], by_a_plain_loop(heard, shares[0])
    )


def test_repeats_outvote_a_doubtful_passage_and_other_music_does_not():
    shares = torch.tensor([0.9, 0.1]).repeat(1, 160, 2, 1)
    shares[0, 60] = torch.tensor([0.33, 0.67])
    repeated, unlike = torch.randn(1, 40, 12).repeat(1, 4, 1), torch.randn(1, 160, 12)
    winners = [
        int(repeats.Repeats()(v, shares, torch.eye(2))[0, 60, 0].argmax())
        for v in (repeated, unlike)
    ]
    assert winners == [0, 1]


def test_a_chord_that_was_heard_clearly_stays_clear():
    shares = torch.tensor([0.9, 0.1]).repeat(1, 160, 2, 1)
    shares[0, 60] = torch.tensor([0.01, 0.99])
    out = repeats.Repeats()(torch.randn(1, 40, 12).repeat(1, 4, 1), shares, torch.eye(2))[0, 60, 0]
    assert out[1] > 0.95 * out.sum()
