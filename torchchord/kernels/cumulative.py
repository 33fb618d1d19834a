"""``logcumsumexp`` with derivatives of every order.

Torch's own gradient takes the logarithm of the gradient that it is given, so its second derivative
is NaN wherever that is 0. Its forward mode loses the terms that lie far under the largest.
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
    if torch.compiler.is_compiling():
        return logs.logcumsumexp(1)
    return _LogCumulativeSum.apply(logs)


def _by_doubling(logs: Tensor) -> Tensor:
    """Hillis and Steele's scan, in which each step doubles the number of terms in a sum."""
    for step in range((logs.shape[1] - 1).bit_length()):
        reach = 2**step
        pairs = torch.stack([logs[:, reach:], logs[:, :-reach]])
        top = pairs.detach().amax(0)
        logs = torch.cat([logs[:, :reach], top + (pairs - top).exp().sum(0).log()], 1)
    return logs


class _LogCumulativeSum(torch.autograd.Function):
    """Torch's version, which needs less memory, unless its gradient is to be differentiated."""

    @staticmethod
    def forward(ctx: Any, logs: Tensor) -> Tensor:
        ctx.save_for_backward(logs)
        return logs.logcumsumexp(1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (logs,), again = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad():
            sums = _by_doubling(logs) if again else logs.logcumsumexp(1)
        return torch.autograd.grad(sums, logs, gradient, create_graph=again)[0]
