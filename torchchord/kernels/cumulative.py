"""``logcumsumexp`` with derivatives of every order.

The backward pass of ``torch.logcumsumexp`` takes the logarithm of the incoming gradient, so the
second derivative is NaN wherever the incoming gradient is 0. In forward mode, torch's derivative
loses the terms that are much smaller than the largest term.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchchord.core.tensors import transforming


def log_cumulative_sum(logs: Tensor) -> Tensor:
    """``logcumsumexp`` along the time of finite (batch, time) values."""
    if transforming():
        return _by_doubling(logs)
    sums = logs.logcumsumexp(1)
    return sums if torch.compiler.is_compiling() else _TwiceDifferentiable.apply(logs, sums)


def _by_doubling(logs: Tensor) -> Tensor:
    """Hillis and Steele's scan, in which each step doubles the number of terms in a sum."""
    for step in range((logs.shape[1] - 1).bit_length()):
        reach = 2**step
        pairs = torch.stack([logs[:, reach:], logs[:, :-reach]])
        top = pairs.detach().amax(0)
        logs = torch.cat([logs[:, :reach], top + (pairs - top).exp().sum(0).log()], 1)
    return logs


class _TwiceDifferentiable(torch.autograd.Function):
    """Returns ``sums`` unchanged, and chooses how their gradient is computed.

    An ordinary backward pass uses torch's own formula, which needs less memory. With
    ``create_graph=True``, it uses ``_by_doubling``, which can be differentiated again.
    """

    @staticmethod
    def forward(ctx: Any, logs: Tensor, sums: Tensor) -> Tensor:
        ctx.save_for_backward(logs)
        return sums

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if not torch.is_grad_enabled():
            return None, gradient
        (logs,) = ctx.saved_tensors
        return torch.autograd.grad(_by_doubling(logs), logs, gradient, create_graph=True)[0], None
