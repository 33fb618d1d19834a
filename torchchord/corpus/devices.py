"""Choosing a device, and feeding it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchchord.errors import UsageError

#: What one frame needs at the peak of the largest method, per label and apart from the labels.
_BYTES_PER_FRAME, _BYTES_PER_LABEL = 8192, 64
#: On a CPU a larger batch gains nothing, since the steps work block by block.
_CPU_BATCH_BYTES = 256 << 20


def available_devices() -> list[torch.device]:
    """Best first."""
    names = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    names = names if names and torch.cuda.is_available() else []
    return [torch.device(n) for n in (*names, *["mps"] * torch.backends.mps.is_available(), "cpu")]


def resolve_device(name: str | torch.device) -> torch.device:
    """``auto`` takes CUDA, then MPS, then the CPU. A device that is absent is an error."""
    present = available_devices()
    if name == "auto":
        return present[0]
    for device in present:
        if str(name) in (str(device), device.type, f"{device.type}:{device.index or 0}"):
            return device
    raise UsageError(f"device {name} is not available; there is {', '.join(map(str, present))}")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def frame_budget(device: torch.device, labels: int) -> int:
    """How many padded frames a batch may hold: on CUDA, what fits a quarter of the free memory."""
    room = torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _CPU_BATCH_BYTES
    return room // (_BYTES_PER_FRAME + _BYTES_PER_LABEL * labels)


def upload(blocks: Iterable[np.ndarray], device: torch.device) -> Iterator[Tensor]:
    """(1, samples) tensors. To CUDA they go from pinned memory, on a stream of their own."""
    copies = torch.cuda.Stream(device) if device.type == "cuda" else None
    for block in blocks:
        samples = torch.from_numpy(block)[None]
        if copies is None:
            yield samples.to(device)
            continue
        with torch.cuda.stream(copies):
            samples = samples.pin_memory().to(device, non_blocking=True)
        computing = torch.cuda.current_stream(device)
        computing.wait_stream(copies)
        samples.record_stream(computing)
        yield samples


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


def keep_freed_memory() -> None:
    """Stop glibc from handing each block back to the system, only to fault it in again.

    It raises its thresholds to the size of the largest mapping freed, up to 32 MB.
    """
    np.empty(31 << 20, np.uint8)
