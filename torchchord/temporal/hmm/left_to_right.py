"""An HMM that passes through its states in order, as a recording passes through its chart.

The loop runs over the states, not over the frames. With ``C`` the running sum of a state's
log-likelihoods, and ``ready[s]`` the weight of having ended the state before it at frame ``s``::

    ended[t] = C[t] + the best, or the log-sum, over s <= t - shortest of (ready[s] - C[s])

So time and memory are in proportion to frames times states.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.core.errors import UsageError
from torchchord.core.tensors import (
    Lengths,
    check_floats,
    checked_lengths,
    describe,
    full_precision,
    moved,
    zero_padding,
)
from torchchord.kernels.cumulative import log_cumulative_sum

#: Finite stand-ins for log 0, since running sums and their gradients need finite terms.
_IMPOSSIBLE, _LEAST = -1e18, -100.0


class _State(NamedTuple):
    """One state of each song. ``real`` is (batch, 1), and the others are (batch, time + 1)."""

    sums: Tensor
    #: For each end, the latest start; negative where there is none.
    latest: Tensor
    real: Tensor

    def ended(self, scanned: Tensor, ready: Tensor) -> Tensor:
        weights = self.sums + scanned.gather(1, self.latest.clamp_min(0))
        return torch.where(self.real, weights.masked_fill(self.latest < 0, _IMPOSSIBLE), ready)


class _LeftToRight:
    """Checked arguments, with each frame's best likelihood taken out."""

    def __init__(
        self,
        values: Tensor,
        lengths: Lengths | None,
        counts: Lengths | None,
        shortest: Tensor | None,
        changes: Tensor | None,
    ) -> None:
        check_floats(values, "log_likelihoods", "batch", "time", "states")
        batch, time, states = values.shape
        self.lengths = checked_lengths(lengths, values)
        counts = checked_lengths(counts, values.mT)
        if shortest is None:
            shortest = torch.ones(batch, states, dtype=torch.long, device=values.device)
        if not isinstance(shortest, Tensor) or shortest.shape != (batch, states) or not states:
            shape = f"({batch}, {states or 'states'})"
            raise UsageError(f"shortest must have shape {shape}, not {describe(shortest)}")
        self._shortest = moved(shortest, values.device, torch.long)
        self._real = torch.arange(states, device=values.device) < counts[:, None]
        values = zero_padding(values, self.lengths).masked_fill(~self._real[:, None], _IMPOSSIBLE)
        peaks = values.detach().amax(2, keepdim=True).clamp_min(_IMPOSSIBLE)
        peaks = zero_padding(peaks, self.lengths)
        self.taken = peaks.sum((1, 2))
        self._sums = nn.functional.pad((values - peaks).clamp_min(_LEAST).mT.cumsum(2), (1, 0))
        self._frames = torch.arange(time + 1, device=values.device)
        changes = values.new_zeros(batch, time) if changes is None else changes
        if not isinstance(changes, Tensor) or changes.shape != (batch, time):
            raise UsageError(f"changes must have shape {(batch, time)}, not {describe(changes)}")
        inner = zero_padding(changes[..., None], self.lengths)[:, 1:, 0]
        self.changes = nn.functional.pad(inner, (1, 1))[:, : time + 1]
        self.start = torch.where(self._frames > 0, _IMPOSSIBLE, values.new_zeros(batch, 1))

    def __iter__(self) -> Iterator[_State]:
        columns = (part.unbind(1) for part in (self._sums, self._shortest, self._real))
        for sums, shortest, real in zip(*columns, strict=True):
            yield _State(sums, self._frames - shortest[:, None], real[:, None])

    def total(self, ended: Tensor) -> Tensor:
        weight = ended.gather(1, self.lengths[:, None])[:, 0]
        return torch.where(weight > _IMPOSSIBLE / 2, weight + self.taken, -torch.inf)


@full_precision
def alignment_log_sum(
    log_likelihoods: Tensor,
    lengths: Lengths | None = None,
    counts: Lengths | None = None,
    *,
    shortest: Tensor | None = None,
    changes: Tensor | None = None,
) -> Tensor:
    """(batch,): the log of the summed likelihood of all alignments. Differentiable.

    The arguments are those of :func:`best_alignment`.
    """
    chain = _LeftToRight(log_likelihoods, lengths, counts, shortest, changes)
    ready = chain.start
    for state in chain:
        ready = state.ended(log_cumulative_sum(ready + chain.changes - state.sums), ready)
    return chain.total(ready)


@full_precision
@torch.no_grad()
def best_alignment(
    log_likelihoods: Tensor,
    lengths: Lengths | None = None,
    counts: Lengths | None = None,
    *,
    shortest: Tensor | None = None,
    changes: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The (batch, states + 1) frames at which the states start and the last ends, and the score.

    The (batch,) score is the path's log-likelihood, or minus infinity if the frames are too few.

    Args:
        log_likelihoods: (batch, time, states). They are floored at 100 under a frame's best.
        counts: how many of the states each song has.
        shortest: (batch, states), the fewest frames of each state; 1 if left out. A state with 0
            may be passed over.
        changes: (batch, time), the log-weight of a state's starting at each frame but the first.
    """
    chain = _LeftToRight(log_likelihoods, lengths, counts, shortest, changes)
    ready, starts = chain.start, []
    for state in chain:
        best, where = (ready + chain.changes - state.sums).cummax(1)
        ready = state.ended(best, ready)
        starts.append((where.gather(1, state.latest.clamp_min(0)), state.real))
    edges = [chain.lengths[:, None]]
    for start, real in reversed(starts):
        edges.append(torch.where(real, start.gather(1, edges[-1]), edges[-1]))
    return torch.cat(edges[::-1], 1), chain.total(ready)
