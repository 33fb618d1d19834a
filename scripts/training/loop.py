"""The optimiser and the resumable loop that both networks are trained with."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor, nn

from torchchord.io.atomic import write_whole

_SAVE_EVERY = 1000

Crops = TypeVar("Crops", covariant=True)


class Source(Protocol[Crops]):
    def draw(self, count: int) -> Crops: ...


@dataclass(frozen=True)
class Draw(Generic[Crops]):
    """How many crops each step takes from a source, and the weight of their mean loss."""

    source: Source[Crops]
    count: int
    weight: float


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
                # The singular vectors of so wide a matrix come cheaper from its square. MPS has no
                # eigh, and in float32 it gives NaN once the rows of unused channels underflow.
                square = (rows @ rows.T).cpu().double()
                squares, left = (x.float().to(rows.device) for x in torch.linalg.eigh(square))
                rows = (
                    (left * squares.clamp_min(1e-7 * squares[-1] + 1e-30).rsqrt()) @ left.T @ rows
                )
                weight.mul_(1 - group["lr"] * group["decay"])
                weight.sub_(rows.view_as(update).movedim(0, -2), alpha=group["lr"])


def in_bfloat16() -> torch.autocast:
    """Only on a CPU that has instructions for it. Elsewhere it is far slower than float32."""
    is_fast = bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return torch.autocast("cpu", torch.bfloat16, enabled=is_fast)


def save_whole(path: Path, value: object) -> None:
    """``torch.save``, but a stopped run leaves no half-written file to resume from."""
    file = io.BytesIO()
    torch.save(value, file)
    write_whole(path, file.getvalue())


def minimise(
    network: nn.Module,
    optimisers: dict[torch.optim.Optimizer, float],
    loss: Callable[[Crops], Tensor],
    draws: Sequence[Draw[Crops]],
    steps: int,
    checkpoint: Path,
    *,
    threads: int = 1,
    score: Callable[[], str] = str,
) -> None:
    """Minimise the weighted sum of the draws' losses, and resume from ``checkpoint`` if it exists.

    Each optimiser comes with its peak learning rate, which falls to zero at the end. Each draw's
    gradient is found on one of the ``threads``, because the operations are too small to split among
    threads. The line that is printed at each checkpoint ends with ``score()``.
    """
    saved, first, parameters = [network, *optimisers], 0, list(network.parameters())
    if checkpoint.exists():
        first, random_state, states = torch.load(checkpoint, "cpu")
        torch.set_rng_state(random_state)
        for part, state in zip(saved, states, strict=True):
            part.load_state_dict(state)

    def differentiate(crops: Crops, weight: float) -> tuple[Tensor, tuple[Tensor, ...]]:
        value = loss(crops)
        gradients = torch.autograd.grad(weight * value, parameters, materialize_grads=True)
        return value.detach(), gradients

    losses = []
    with ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=[True]) as pool:
        for step in range(first, steps):
            tasks = [pool.submit(differentiate, d.source.draw(d.count), d.weight) for d in draws]
            values, gradients = zip(*(task.result() for task in tasks), strict=True)
            losses.append(torch.stack(values))
            for parameter, *shares in zip(parameters, *gradients, strict=True):
                parameter.grad = torch.stack(shares).sum(0)
            nn.utils.clip_grad_norm_(parameters, 2.0)
            schedule = min((step + 1) / 50, (steps - step) / (0.8 * steps), 1)
            for optimiser, peak in optimisers.items():
                optimiser.param_groups[0]["lr"] = peak * schedule
                optimiser.step()
            if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
                states = [part.state_dict() for part in saved]
                save_whole(checkpoint, (step + 1, torch.get_rng_state(), states))
                means = ", ".join(f"{mean:.3f}" for mean in torch.stack(losses).mean(0))
                print(f"step {step + 1} of {steps}: losses {means}", score(), flush=True)
                losses.clear()
