"""Devices: choosing one, sizing its batches, and getting samples onto it."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchchord.core.errors import TorchchordError, UsageError, first_line

R = TypeVar("R")

#: Two threads on MPS at once abort the process (PyTorch issue 197805).
_MPS_TURN = threading.RLock()
#: MPS, CUDA's libraries and the CPU report a lack of memory only in a ``RuntimeError``'s text.
_NO_MEMORY = re.compile(
    "out of memory|not enough memory|can't allocate memory|alloc(ation)?_failed|bad.alloc"
    "|cufft_internal_error|invalid buffer size",
    re.IGNORECASE,
)
#: The accelerators that have failed in this process. ``auto`` passes over them.
_given_up: set[torch.device] = set()


def present_devices() -> list[torch.device]:
    """This machine's devices, best first. None of them is opened."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names = [f"cuda:{index}" for index in range(count)]
    return [torch.device(n) for n in (*names, *["mps"] * torch.backends.mps.is_available(), "cpu")]


def using(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Wraps all work on a device. Pinning memory outside this block would open GPU 0 as well."""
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


if hasattr(os, "register_at_fork"):  # CUDA cannot start again in a forked child
    os.register_at_fork(after_in_child=_try.cache_clear)


def _give_up(device: torch.device, error: Exception, consequence: str) -> None:
    if not is_out_of_memory(error):
        _given_up.add(device)
    warnings.warn(f"{device} {consequence} ({first_line(error)})", RuntimeWarning, stacklevel=1)


def working_devices(devices: list[torch.device]) -> Iterator[torch.device]:
    """The devices on which torch can compute. Each other one gets a warning that says why."""
    for device in devices:
        if device in _given_up:
            continue
        try:
            _try(device)
        except Exception as error:  # the error's class depends on the driver and the build
            _give_up(device, error, "cannot be used")
        else:
            yield device


def _current_gpu() -> int:
    """If CUDA cannot start, this gives 0, and trying that device will report the cause."""
    try:
        return torch.cuda.current_device()
    except Exception:
        return 0


def resolve_device(name: str | torch.device) -> torch.device:
    """``auto`` takes torch's current GPU, then MPS, then the CPU. Any other name must work."""
    if str(name) in ("cpu", "cpu:0"):
        return torch.device("cpu")
    present = candidates = present_devices()
    if str(name) in ("auto", "cuda") and present[0].type == "cuda":
        current = _current_gpu()
        candidates = [device for device in present if device.index in (None, current)]
    if name == "auto":
        return next(working_devices(candidates))
    for device in candidates:
        if str(name) in (device.type, f"{device.type}:{device.index or 0}"):
            try:
                _try(device)
            except Exception as error:
                raise UsageError(f"device {device} cannot be used ({first_line(error)})") from None
            return device
    raise UsageError(f"device {name} is not available; there is {', '.join(map(str, present))}")


def cpu_takes_over(name: str | torch.device, device: torch.device, error: Exception) -> bool:
    """Whether to retry on the CPU: ``auto`` chose a GPU, and the GPU may have caused ``error``."""
    return name == "auto" and device.type != "cpu" and not isinstance(error, TorchchordError)


@contextlib.contextmanager
def or_else_the_cpu(name: str | torch.device, device: torch.device) -> Iterator[None]:
    """If a GPU that ``auto`` chose fails inside the block, warn and go on after the block.

    The caller must then start again from its input: tensors on a failed GPU may be unreadable.
    """
    try:
        yield
    except Exception as error:
        if not cpu_takes_over(name, device, error):
            raise
        _give_up(device, error, "failed, so the CPU takes over")


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
    )


def release_cached_memory(device: torch.device) -> None:
    if device.type != "cpu":
        with using(device):
            torch.get_device_module(device).empty_cache()


@torch.inference_mode(False)
def sample_buffer(size: int, device: torch.device) -> Tensor:
    """Room for samples on the device or, if the device is full, on the host."""
    try:
        with using(device):
            return torch.empty(size, dtype=torch.float32, device=device)
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
    return torch.empty(size, dtype=torch.float32, device="cpu")


def upload(samples: np.ndarray, into: Tensor) -> None:
    """Copy samples into a part of a ``sample_buffer``. Their memory may be reused at once."""
    if into.is_cpu:
        into.numpy()[:] = samples  # torch would start threads for this
        return
    with using(into.device):
        # Ray's arrays are read-only, and torch warns of those.
        into.copy_(torch.from_numpy(np.require(samples, requirements="W")))


@contextlib.contextmanager
def pinned(device: torch.device, memory: np.ndarray) -> Iterator[None]:
    """Let a CUDA device read this memory by itself, so that an ``upload`` needs no copy by the CPU.

    If the driver refuses, uploads still work, but take longer.
    """
    address = memory.ctypes.data
    is_pinned = device.type == "cuda" and _call_cuda(
        device, "cudaHostRegister", address, memory.nbytes, 0
    )
    try:
        yield
    finally:
        if is_pinned:
            _call_cuda(device, "cudaHostUnregister", address)


def _call_cuda(device: torch.device, function: str, *arguments: int) -> bool:
    """Call a function of CUDA's runtime, and say whether it succeeded."""
    runtime = torch.cuda.cudart()
    with contextlib.suppress(RuntimeError), using(device):
        if getattr(runtime, function)(*arguments) == runtime.cudaError.success:
            return True
        # CUDA would report this failure at the next launch, so launch now and discard the error.
        torch.ones(1, device=device)
    return False


def synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


#: The bytes that one frame needs at the peak of the largest method, and more for each label.
_BYTES_PER_FRAME, _BYTES_PER_LABEL = 8192, 64
#: What the analysis needs per downsampled sample.
_BYTES_PER_SAMPLE = 96
#: The bytes that a batch may fill if the device's memory is unknown. A CPU gains nothing from more.
_DEFAULT_ROOM = 256 << 20
_MOST_PACKED_SAMPLES = 24 << 20


def round_up(size: int) -> int:
    """Round up to one of 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= size else power


def round_down(size: int) -> int:
    """Round down to one of the sizes of ``round_up``."""
    power = 1 << (size.bit_length() - 1)
    return power * 3 // 2 if power * 3 // 2 <= size else power


@dataclass(frozen=True)
class Place:
    """A device, and whether to round sizes up. A new shape costs a cuFFT plan, or an MPS graph."""

    device: torch.device
    few_shapes: bool

    def songs(self, count: int) -> int:
        return round_up(count) if self.few_shapes else count

    def frames(self, count: int) -> int:
        return round_up(max(count, 64)) if self.few_shapes else count


@dataclass
class Budget:
    """The largest batches for a device. They shrink when it runs out of memory."""

    #: Padded frames in a batch of songs.
    batch_frames: int
    #: Downsampled samples in one analysis.
    packed_samples: int

    @classmethod
    def of(cls, device: torch.device, labels: int) -> Budget:
        """A GPU's batches may fill a quarter of its free memory."""
        room = _DEFAULT_ROOM
        if device.type == "cuda":
            room = torch.cuda.mem_get_info(device)[0] // 4
        elif device.type == "mps":
            room = torch.mps.recommended_max_memory() // 4
        return cls(
            room // (_BYTES_PER_FRAME + _BYTES_PER_LABEL * labels),
            min(room // _BYTES_PER_SAMPLE, _MOST_PACKED_SAMPLES),
        )
