"""The local key, from triads and chroma: a small network that treats all tonics alike, and Viterbi.

A key's index is its tonic's pitch class, plus 12 if it is minor.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.core.constants import ModuleWithConstants
from torchchord.core.frames import Frames, is_chroma
from torchchord.core.initialisation import randn
from torchchord.core.tensors import full_precision, moved, unit_length
from torchchord.features.pooling import at_centres, mean_over
from torchchord.temporal.hmm.inference import viterbi

#: The network's step in seconds. If the frames are beats or segments, each frame is one step.
STEP = 0.75
#: The seconds to each side over which the network averages what it hears.
_WINDOWS = (1.5, 6.0, 20.0, 120.0)
#: The decay times, in seconds, of the weights that pick out a song's first and last chords.
_OPENING, _ENDING = 2.0, 4.0
#: What a change of key costs, in log-probability times seconds. Near keys are easily confused, so a
#: change between them costs twice as much.
_CHANGE = 20.0
#: The weight of the chroma's logits. It is low because the triads hold much of the same evidence.
_OF_CHROMA = 0.35


class LocalKeys(NamedTuple):
    """(batch, time, 24) log-probabilities, the (batch, time) path, and each song's longest key."""

    scores: Tensor
    path: Tensor
    key: Tensor


@full_precision
def key_inputs(triads: Sequence[Frames], features: Frames | None = None) -> Frames:
    """(batch, steps, 48): the major triads, the minor triads, and the treble and bass chroma.

    Several estimates of the ``triads`` are averaged. If the ``features`` have no chroma or no bass,
    those columns are zero. All the given frames must have zeros on padding.
    """
    frames = triads[0]
    size = max(1, round(STEP / frames.hop)) if frames.unit == "frames" else 1
    # There are spare steps, because ``torch.compile`` specialises on a size of 1.
    firsts = size * torch.arange(frames.values.shape[1] // size + 3, device=frames.edges.device)
    edges = frames.edges.gather(1, torch.minimum(firsts, frames.lengths[:, None]))
    estimates = [mean_over(own.values[..., :24], own.edges, edges) for own in triads]
    values = torch.stack(estimates).mean(0)
    if features is not None and is_chroma(features):
        chroma = mean_over(features.values, features.edges, edges).unflatten(2, (-1, 12))
        contrast = unit_length(chroma - chroma.mean(3, keepdim=True)).flatten(2)
        values = torch.cat([values, contrast * values.sum(2, keepdim=True)], 2)
    values = nn.functional.pad(values, (0, 48 - values.shape[2]))
    lengths = (frames.lengths + size - 1) // size
    return Frames(values, lengths, edges.to(values.dtype), size * frames.hop)


def chord_seconds(steps: Frames) -> Tensor:
    """(batch, steps, 1): the expected seconds of each step that have a chord."""
    return steps.values[..., :24].sum(2, keepdim=True) * steps.edges.diff(dim=1)[..., None]


def window_means(steps: Frames) -> Tensor:
    """(batch, steps, windows, 48): the means over the chords within each of the ``_WINDOWS``."""
    amounts = steps.values * steps.edges.diff(dim=1)[..., None]
    amounts = torch.cat([amounts, chord_seconds(steps)], 2)
    sums = nn.functional.pad(amounts, (0, 0, 1, 0)).cumsum(1)
    reach = moved(torch.tensor(_WINDOWS, device="cpu"), sums.device, sums.dtype)[:, None]
    edges = steps.edges[:, None].repeat(1, len(_WINDOWS), 1)
    starts, ends = edges[..., :-1].contiguous(), edges[..., 1:].contiguous()
    bounds = torch.searchsorted(ends, starts - reach), torch.searchsorted(starts, ends + reach)
    songs = torch.arange(sums.shape[0], device=sums.device)[:, None, None]
    before, up_to = (sums[songs, bound.mT] for bound in bounds)
    within = up_to - before
    # One second is added to the divisor, so that a window with hardly any chord has a mean near 0.
    return within[..., :-1] / (within[..., -1:] + 1)


def first_and_last(steps: Frames) -> Tensor:
    """(batch, 2, 24): the triads that open a song, and the triads that end it."""
    seconds = chord_seconds(steps)
    clock = seconds.cumsum(1) - seconds / 2
    opening = (-clock / _OPENING).clamp_min(-30).exp() / _OPENING
    ending = ((clock - seconds.sum(1, keepdim=True)) / _ENDING).clamp_min(-30).exp() / _ENDING
    weights = torch.cat([opening, ending], 2) * steps.edges.diff(dim=1)[..., None]
    return weights.mT @ steps.values[..., :24]


def key_context(steps: Frames) -> tuple[Tensor, Tensor]:
    """Turns ``key_inputs`` into each step's inputs for the triad network and the chroma model."""
    triads, chroma = (part.flatten(2) for part in window_means(steps).split(24, 3))
    # The square root gives more weight to a chord that is heard only briefly.
    roots = (triads.clamp_min(0) + 0.01).sqrt() - 0.1
    ends = first_and_last(steps).flatten(1)[:, None].expand(-1, triads.shape[1], -1)
    return torch.cat([3 * triads, 2 * roots, 2 * ends], 2), chroma


def key_moves(device: torch.device) -> Tensor:
    """(24, 24) log-weights. Near keys share their tonic, or at least six of their seven notes."""
    keys = torch.arange(24, device=device)
    signatures = 7 * (keys + 3 * (keys // 12))
    semitones, fifths = (keys - keys[:, None]) % 12, (signatures - signatures[:, None]) % 12
    is_near = (semitones == 0) | (fifths <= 1) | (fifths == 11)
    return -_CHANGE * (keys != keys[:, None]) * (1 + is_near)


def best_keys(steps: Frames, scores: Tensor) -> Tensor:
    """Viterbi's (batch, steps) path. Each step is weighted by its seconds of chords."""
    moves = key_moves(scores.device)
    return viterbi((scores * chord_seconds(steps)).detach(), moves, steps.lengths)


class _ByInterval(nn.Module):
    """A linear layer between groups of 12 pitch classes. A weight depends only on the interval."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(randn(outputs, inputs, 12) / (12 * inputs) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def forward(self, values: Tensor) -> Tensor:
        pitch = torch.arange(12, device=values.device)
        intervals = ((pitch - pitch[:, None]) % 12).flatten()
        by_tonic = self.weight.to(values).index_select(2, intervals).unflatten(2, (12, 12))
        matrix = torch.einsum("oitp->otip", by_tonic).flatten(2).flatten(0, 1)
        return nn.functional.linear(values, matrix, self.bias.to(values).repeat(1, 12).flatten())


class KeyFinder(ModuleWithConstants):
    """A network on the triads and a linear model on the chroma. It starts untrained.

    The two are trained separately, so they make different mistakes. The network can also find the
    key alone, from chords that come without chroma.
    """

    def __init__(self, hidden: int = 16) -> None:
        super().__init__()
        self.hidden = _ByInterval(4 * len(_WINDOWS) + 4, hidden)
        self.exit = _ByInterval(hidden, 2)
        self.shortcut = _ByInterval(4 * len(_WINDOWS) + 4, 2)
        self.profiles = _ByInterval(2 * len(_WINDOWS), 2)

    def logits(self, triads: Tensor, chroma: Tensor) -> tuple[Tensor, Tensor]:
        """The (..., 24) logits from the triads, and those from the chroma, of a ``key_context``."""
        return self.exit(self.hidden(triads).relu()) + self.shortcut(triads), self.profiles(chroma)

    @full_precision
    def forward(
        self, triads: Sequence[Frames], features: Frames | None, edges: Tensor
    ) -> LocalKeys:
        """The keys of the frames between ``edges``. The other arguments go to ``key_inputs``."""
        steps = key_inputs(triads, features)
        of_triads, of_chroma = self.logits(*key_context(steps))
        scores = (of_triads + _OF_CHROMA * of_chroma).log_softmax(2)
        edges = edges.to(scores.dtype)
        path = at_centres(best_keys(steps, scores)[..., None], steps.edges, edges)
        is_in = path == torch.arange(24, device=path.device)
        longest = (is_in * edges.diff(dim=1)[..., None]).sum(1).argmax(1)
        return LocalKeys(at_centres(scores, steps.edges, edges), path[..., 0], longest)
