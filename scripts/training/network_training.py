"""The recipe behind the shipped network: sampling, augmentation and the optimiser."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, nll_loss

from scripts.common.datasets import Song
from torchchord.chords import vocabulary_labels
from torchchord.chords.vocabulary import simplify
from torchchord.lowering.layout import HOP_SECONDS
from torchchord.scoring import ChordNetwork
from torchchord.scoring.network import merging_matrix
from torchchord.training import frame_loss
from torchchord.training.targets import IGNORE, bass_targets, frame_targets

CROP = 256


class Pool:
    """Songs laid end to end, to draw crops from."""

    def __init__(self, songs: list[Song]) -> None:
        labels = vocabulary_labels("full")
        self.values = torch.cat([song.frames.values[0] for song in songs])
        self.chords = torch.cat([frame_targets(s.frames, [s.truth], labels)[0] for s in songs])
        self.basses = torch.cat([bass_targets(s.frames, [s.truth])[0] for s in songs])
        self.step = HOP_SECONDS / songs[0].frames.hop

    def draw(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Crops at the network's hop, each at a tempo of its own."""
        step = self.step * (0.3 * (2 * torch.rand(count, 1) - 1)).exp()
        start = torch.randint(len(self.values) - int(2 * self.step * CROP), (count, 1))
        offset = torch.rand(count, 1) + step * torch.arange(CROP)
        below, nearest = start + offset.long(), start + offset.round().long()
        values = torch.lerp(self.values[below], self.values[below + 1], offset.frac()[..., None])
        return values, self.chords[nearest], self.basses[nearest]


def augment(values: Tensor) -> Tensor:
    """Blend in another song, and vary the level of treble, bass and single values."""
    count = len(values)
    stranger = (
        values.roll(1, 0).unflatten(2, (2, 12)).roll(int(torch.randint(12, ())), 3).flatten(2)
    )
    values = torch.lerp(values, stranger, 0.4 * torch.rand(count, 1, 1) ** 2)
    gains = (torch.randn(count, 1, 2) * torch.tensor([0.1, 0.25])).repeat_interleave(12, 2)
    colour = 0.12 * torch.randn(count, 1, 24) + 0.2 * torch.rand(
        count, 1, 1
    ) ** 2 * torch.randn_like(values)
    return values * (gains + colour).exp()


class Orthogonalised(torch.optim.Optimizer):
    """Momentum whose step is made semi-orthogonal (Muon), for kernels (..., out, in)."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "decay": decay})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                update = weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9).movedim(-2, 0)
                left, _, right = torch.linalg.svd(update.flatten(1), full_matrices=False)
                weight.mul_(1 - group["lr"] * group["decay"])
                weight.sub_((left @ right).view_as(update).movedim(0, -2), alpha=group["lr"])


def train(
    network: ChordNetwork,
    pools: list[tuple[Pool, int]],
    steps: int,
    checkpoint: Path,
    rate: float = 0.02,
    decay: float = 0.03,
) -> None:
    """Train on so many crops of each pool per step, resuming from ``checkpoint`` if it exists."""
    kernels = [layer.weight for layer in network.layers]
    others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
    optimisers = [
        Orthogonalised(kernels, rate, decay),
        torch.optim.AdamW(others, weight_decay=0.05),
    ]
    saved, first = [network, *optimisers], 0
    if checkpoint.exists():
        first, random_state, states = torch.load(checkpoint)
        torch.set_rng_state(random_state)
        for part, state in zip(saved, states, strict=True):
            part.load_state_dict(state)
    to_triads, running = merging_matrix(vocabulary_labels()), 0.0
    simple = (simplify(label, vocabulary_labels()) for label in vocabulary_labels("full"))
    triad_of = torch.tensor([IGNORE if index is None else index for index in simple])
    for step in range(first, steps):
        schedule = min((step + 1) / 50, (steps - step) / (0.8 * steps), 1)
        for optimiser, peak in zip(optimisers, (rate, 4e-3), strict=True):
            optimiser.param_groups[0]["lr"] = peak * schedule
        values, chords, basses = map(torch.cat, zip(*(p.draw(n) for p, n in pools), strict=True))
        scores, bass = network.chords_and_bass(augment(values))
        loss = nll_loss(scores.flatten(0, 1), chords.flatten(), ignore_index=IGNORE)
        bass_loss = cross_entropy(bass.flatten(0, 1), basses.flatten(), ignore_index=IGNORE)
        # Mistaking the triad is the worse fault, so it is paid for once more.
        triads = torch.where(chords < 0, IGNORE, triad_of[chords.clamp_min(0)])
        triad_loss = frame_loss((scores.exp() @ to_triads).log(), triads)
        network.zero_grad()
        (0.6 * loss + 0.6 * triad_loss + 0.25 * bass_loss).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        for optimiser in optimisers:
            optimiser.step()
        running += loss.item() / 250
        if (step + 1) % 250 == 0 or step + 1 == steps:
            print(f"step {step + 1} of {steps}: loss {running:.3f}", flush=True)
            running, partial = 0.0, checkpoint.with_suffix(".part")
            torch.save((step + 1, torch.get_rng_state(), [p.state_dict() for p in saved]), partial)
            partial.replace(checkpoint)
