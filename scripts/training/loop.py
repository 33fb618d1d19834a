"""The optimiser and the resumable loop that both networks are trained with."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

_SAVE_EVERY = 250


class Muon(torch.optim.Optimizer):
    """Momentum whose step is made semi-orthogonal (Muon), for kernels (..., out, in)."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                update = weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9).movedim(-2, 0)
                rows = update.flatten(1)
                # The singular vectors of so wide a matrix come cheaper from its square.
                squares, left = torch.linalg.eigh(rows @ rows.T)
                rows = (
                    (left * squares.clamp_min(1e-7 * squares[-1] + 1e-30).rsqrt()) @ left.T @ rows
                )
                weight.mul_(1 - group["lr"] * group["decay"])
                weight.sub_(rows.view_as(update).movedim(0, -2), alpha=group["lr"])


def minimise(
    network: nn.Module,
    optimisers: dict[torch.optim.Optimizer, float],
    losses: Sequence[tuple[Callable[[], Tensor], float]],
    steps: int,
    checkpoint: Path,
) -> None:
    """The weighted sum of the ``losses``, resuming from ``checkpoint`` if it exists.

    Each optimiser comes with its peak learning rate, which falls to zero at the end.
    """
    saved, first = [network, *optimisers], 0
    if checkpoint.exists():
        first, random_state, states = torch.load(checkpoint)
        torch.set_rng_state(random_state)
        for part, state in zip(saved, states, strict=True):
            part.load_state_dict(state)
    running = torch.zeros(len(losses))
    for step in range(first, steps):
        schedule = min((step + 1) / 50, (steps - step) / (0.8 * steps), 1)
        network.zero_grad()
        for index, (next_loss, weight) in enumerate(losses):
            loss = next_loss()
            (weight * loss).backward()
            running[index] += loss.detach() / _SAVE_EVERY
        nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        for optimiser, peak in optimisers.items():
            optimiser.param_groups[0]["lr"] = peak * schedule
            optimiser.step()
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            means = ", ".join(f"{loss:.3f}" for loss in running)
            print(f"step {step + 1} of {steps}: losses {means}", flush=True)
            running, partial = 0 * running, checkpoint.with_suffix(".part")
            torch.save((step + 1, torch.get_rng_state(), [p.state_dict() for p in saved]), partial)
            partial.replace(checkpoint)


def trained_weights(checkpoint: Path) -> dict[str, Tensor]:
    """The network's, as ``minimise`` left them."""
    return torch.load(checkpoint)[2][0]
