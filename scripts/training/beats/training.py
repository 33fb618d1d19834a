"""The recipe behind the shipped beat network: its losses and its optimisers."""

from __future__ import annotations

import functools
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from scripts.training.beats.crops import CROP, Crops
from scripts.training.loop import Draw, Muon, in_bfloat16, minimise
from torchchord.core.tensors import valid_mask
from torchchord.music.beats.network import PERIODS, BeatNetwork, period_class

_wrong = functools.partial(binary_cross_entropy_with_logits, reduction="none")


def beat_loss(network: BeatNetwork, crops: Crops) -> Tensor:
    crops = Crops._make(part.to(network.exit.bias.device) for part in crops)
    with in_bfloat16():
        heard, pulse = network(crops.inputs, crops.lengths), crops.pulse.float()
    loss = 6 * _wrong(heard.beat, crops.beat) + 0.5 * _wrong(heard.pulse, pulse)
    loss = loss + 10 * crops.beat * (crops.first >= 0) * _wrong(heard.downbeat, crops.first)
    distances = torch.arange(PERIODS, device=pulse.device) - period_class(crops.period)[..., None]
    periods = (-distances.square().clamp_max(30)).softmax(2)
    loss = loss - 0.4 * pulse * (periods * heard.period).sum(2)
    loss = loss - 0.4 * pulse * heard.metre.gather(2, crops.metre[..., None])[..., 0]
    return (loss * valid_mask(crops.lengths, CROP)).sum() / crops.lengths.sum()


def train(
    network: BeatNetwork,
    draws: list[Draw[Crops]],
    steps: int,
    checkpoint: Path,
    *,
    lr_scale: float = 1.0,
    threads: int = 1,
) -> None:
    """Trains the beat network with ``minimise``. ``lr_scale`` scales the learning rates."""
    kernels = [p for p in network.parameters() if p.ndim > 1 and p is not network.exit.weight]
    others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
    optimisers = {
        Muon(kernels, 0.02, 0.03): 0.02 * lr_scale,
        torch.optim.AdamW(others, weight_decay=0.01): 4e-3 * lr_scale,
    }
    loss = functools.partial(beat_loss, network)
    minimise(network, optimisers, loss, draws, steps, checkpoint, threads=threads)
