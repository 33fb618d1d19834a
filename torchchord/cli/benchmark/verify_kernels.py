"""Compares each kernel with its reference, on the arguments that the methods really give it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchchord.dsp.downmix import Downmix
from torchchord.dsp.downsampling import KERNEL, Chunk, Downsampler
from torchchord.dsp.fourier import fourier_framing
from torchchord.kernels.choice import find_kernel
from torchchord.kernels.operator import Operator
from torchchord.runtime.reading import LOW_BAND, MP3_KERNEL, Ending, Reader

#: Stands in for a log-weight of minus infinity.
_NEVER = -1e3
#: A result of a smaller norm, such as the spectrum of padding, is mostly rounding.
_SILENT = 1e-3


def relative_error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest relative error among the tensors. For integers it is the share that differ."""
    errors = []
    for ours, theirs in zip(found, expected, strict=True):
        if ours.is_floating_point():
            ours, theirs = (
                t.double().nan_to_num(math.nan, math.inf, _NEVER) for t in (ours, theirs)
            )
            errors.append((ours - theirs).norm() / theirs.norm().clamp_min(_SILENT))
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
        found = downsampler.push(*Downmix(44100)(samples)) + downsampler.close()
        return [torch.tensor(chunk.samples) for chunk in found]

    return relative_error(chunks(numba=True), chunks(numba=False))


def _mp3_deviation(path: str) -> float:
    """Our MP3 decoder's error against FFmpeg, in a windowed spectrum below 3 kHz."""

    def spectrum(numba: bool) -> list[Tensor]:
        chunk, ending = Reader(fourier_framing, numba=numba, low_band=numba).read(path)
        assert isinstance(chunk, Chunk) and isinstance(ending, Ending)
        if numba and ending.decoder != LOW_BAND:
            raise RuntimeError("a regular file was left to FFmpeg")
        tapered = torch.tensor(chunk.samples) * torch.hann_window(len(chunk.samples))
        return [torch.view_as_real(torch.fft.rfft(tapered)[: len(tapered) * 3000 // 11025])]

    return relative_error(spectrum(numba=True), spectrum(numba=False))


@contextlib.contextmanager
def kernel_deviations(mp3: str) -> Iterator[dict[str, Callable[[], float]]]:
    """Yield a dict that, on exit, maps each kernel used here or by workers to an error measure."""
    calls, deviations = defaultdict(list), dict[str, Callable[[], float]]()

    def note(operator: Operator, arguments: tuple[Any, ...], result: Any) -> None:
        calls[operator.kernel_name].append((operator, _on_host(arguments), _on_host(result)))

    Operator.watchers.append(note)
    try:
        yield deviations
    finally:
        Operator.watchers.remove(note)
    deviations |= {name: functools.partial(_worst, calls[name]) for name in sorted(calls)}
    if find_kernel(KERNEL, "cpu"):
        deviations[KERNEL] = _downsampling_deviation
        deviations[MP3_KERNEL] = functools.partial(_mp3_deviation, mp3)
