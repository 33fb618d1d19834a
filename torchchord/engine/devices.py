"""Choosing a device, and getting samples onto it."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchchord.errors import UsageError

#: Two threads on MPS at once abort the process (PyTorch issue 197805).
_MPS_TURN = threading.RLock()


def present_devices() -> list[torch.device]:
    """Best first. None of them is opened."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names = [f"cuda:{index}" for index in range(count)]
    return [torch.device(n) for n in (*names, *["mps"] * torch.backends.mps.is_available(), "cpu")]


def using(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """For all work on a device. Pinning memory outside it would open a context on GPU 0."""
    if device.type == "cuda":
        return torch.cuda.device(device)
    return _MPS_TURN if device.type == "mps" else contextlib.nullcontext()


@functools.cache
def _try(device: torch.device) -> None:
    """Raises if torch cannot compute there. Only success is remembered: memory may come free."""
    if device.type != "cpu":
        with using(device):
            ones = torch.ones(2, 2, device=device)
            (ones @ ones).sum().item()


def _fault(device: torch.device) -> str | None:
    try:
        _try(device)
    except Exception as error:  # its kind depends on the driver and the build
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None


def working_devices(devices: list[torch.device]) -> Iterator[torch.device]:
    """Those on which this torch can compute. Each of the others gets a warning that says why."""
    for device in devices:
        if fault := _fault(device):
            warnings.warn(f"{device} cannot be used ({fault})", RuntimeWarning, stacklevel=2)
        else:
            yield device


def resolve_device(name: str | torch.device) -> torch.device:
    """``auto`` takes torch's current GPU, then MPS, then the CPU. Any other name must work."""
    if str(name) in ("cpu", "cpu:0"):
        return torch.device("cpu")
    present = candidates = present_devices()
    if str(name) in ("auto", "cuda") and present[0].type == "cuda":
        current = torch.cuda.current_device()
        candidates = [device for device in present if device.index in (None, current)]
    if name == "auto":
        return next(working_devices(candidates))
    for device in candidates:
        if str(name) in (device.type, f"{device.type}:{device.index or 0}"):
            if fault := _fault(device):
                raise UsageError(f"device {device} cannot be used ({fault})")
            return device
    raise UsageError(f"device {name} is not available; there is {', '.join(map(str, present))}")


def is_out_of_memory(error: BaseException) -> bool:
    """MPS, cuFFT, cuBLAS and the CPU's allocator say so only in a ``RuntimeError``'s text."""
    phrases = ("out of memory", "alloc_failed", "can't allocate memory", "invalid buffer size")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError) and any(phrase in str(error).lower() for phrase in phrases)
    )


def release_cached_memory(device: torch.device) -> None:
    if device.type != "cpu":
        with using(device):
            torch.get_device_module(device).empty_cache()


def host_buffer(size: int, device: torch.device) -> Tensor:
    """Room for samples on their way to ``device``.

    For CUDA it is pinned, and torch hands it out again only once the copies from it are done.
    """
    with using(device):
        return torch.empty(size, dtype=torch.float32, pin_memory=device.type == "cuda")


@functools.cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def upload(samples: Tensor, device: torch.device) -> Tensor:
    """To CUDA the copy runs on a stream of its own, beside the work on earlier samples."""
    if device.type != "cuda":
        return samples.to(device)
    copies, computing = _copy_stream(device), torch.cuda.current_stream(device)
    with torch.cuda.stream(copies):
        samples = samples.to(device, non_blocking=True)
    computing.wait_stream(copies)
    samples.record_stream(computing)
    return samples


def synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
