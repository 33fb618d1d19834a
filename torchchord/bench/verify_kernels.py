"""Each kernel beside its reference, on the arguments that the methods really give it."""

from __future__ import annotations

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchord.dsp.downmix import Downmix
from torchchord.dsp.downsampling import KERNEL, Downsampler
from torchchord.dsp.fourier import fourier_framing
from torchchord.kernels.choice import find_kernel
from torchchord.kernels.operator import Operator

#: A log-weight under this counts as impossible, whatever its digits.
_NEVER = -1e3


def relative_error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The worst of some results' errors. That of indices is the share that differ."""
    errors = []
    for ours, theirs in zip(found, expected, strict=True):
        if ours.is_floating_point():
            ours, theirs = ours.double().clamp_min(_NEVER), theirs.double().clamp_min(_NEVER)
            errors.append((ours - theirs).norm() / theirs.norm().clamp_min(1e-6))
        else:
            errors.append((ours != theirs).double().mean())
    return float(torch.stack(errors).max())


def _on_host(values: Any) -> list[Any]:
    values = values if isinstance(values, tuple) else (values,)
    return [v.detach().to("cpu", copy=True) if isinstance(v, Tensor) else v for v in values]


def _worst(calls: list[tuple[Operator, list[Any], list[Tensor]]]) -> float:
    errors = [relative_error(found, _on_host(op.reference(*given))) for op, given, found in calls]
    return float(np.max(errors))


def _downsampling_deviation() -> float:
    samples = np.random.default_rng(0).integers(-9999, 9999, (44100, 2), np.int16).T

    def chunks(numba: bool) -> list[Tensor]:
        downsampler = Downsampler(fourier_framing(44100), numba)
        found = downsampler.push(Downmix()(samples)) + downsampler.close()
        return [torch.tensor(chunk.samples) for chunk in found]

    return relative_error(chunks(numba=True), chunks(numba=False))


@contextlib.contextmanager
def kernel_deviations() -> Iterator[dict[str, Callable[[], float]]]:
    """Afterwards it holds a way to measure each kernel that ran meanwhile, and the workers' one."""
    calls, deviations = defaultdict(list), dict[str, Callable[[], float]]()

    def note(operator: Operator, arguments: tuple[Any, ...], result: Any) -> None:
        calls[operator.kernel_name].append((operator, _on_host(arguments), _on_host(result)))

    Operator.watchers.append(note)
    try:
        yield deviations
    finally:
        Operator.watchers.remove(note)
    deviations |= {name: functools.partial(_worst, calls[name]) for name in sorted(calls)}
    if find_kernel(KERNEL, "cpu", 0):
        deviations[KERNEL] = _downsampling_deviation
