"""Timing with a warm-up and synchronisation, peak memory, and a description of the machine."""

from __future__ import annotations

import contextlib
import math
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchchord.core.errors import first_line
from torchchord.corpus.cores import usable_cores
from torchchord.kernels.choice import setting
from torchchord.runtime.devices import synchronise

#: The environment variables that bear on results or on speed.
_BEARS = re.compile(r"TORCHCHORD_|PYTORCH_|OMP_|MKL_|NUMBA_|CUDA_VISIBLE_DEVICES|NVIDIA_TF32")


def cpu_seconds() -> float:
    """The CPU time of this process and of its finished workers."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def throughput(
    work: Callable[[], object], audio_seconds: float, device: torch.device, repeats: int
) -> dict[str, float]:
    """Multiples of real time by the wall clock, after one run that is not counted."""
    speeds, spent = [], []
    for _ in range(repeats + 1):
        synchronise(device)
        start, cpu = time.perf_counter(), cpu_seconds()
        work()
        synchronise(device)
        speeds.append(audio_seconds / max(time.perf_counter() - start, 1e-9))
        spent.append(max(cpu_seconds() - cpu, 1e-9))
    return spread(speeds[1:]) | {"per_cpu_second": audio_seconds / statistics.median(spent[1:])}


def steady_throughput(
    work: Callable[[int], float], few: int, repeats: int, seconds: float = 0.5, many: int = 0
) -> dict[str, float]:
    """``throughput`` of a run over files, without what it takes to start and to end.

    ``work(n)`` processes n files, and returns their seconds of audio. A run over ``few`` files is
    subtracted from a run that lasts at least twice as long and at least ``seconds`` more. The
    search for such a run starts at ``many`` files.
    """

    def cost(count: int) -> np.ndarray:
        start, cpu = time.perf_counter(), cpu_seconds()
        return np.array([work(count), time.perf_counter() - start, cpu_seconds() - cpu])

    start_up = min(cost(few), cost(few), key=lambda spent: spent[1])
    needed, count = max(seconds, start_up[1]), max(many, 4 * few)
    while (first := cost(count) - start_up)[1] < needed:
        count = math.ceil(count * min(8, 1.3 * needed / max(first[1], 1e-9)))
    audio, wall, cpu = np.array([first, *(cost(count) - start_up for _ in range(repeats - 1))]).T
    per_cpu_second = float(np.median(audio / cpu.clip(1e-9)))
    return spread((audio / wall.clip(1e-9)).tolist()) | {"per_cpu_second": per_cpu_second}


def spread(speeds: list[float]) -> dict[str, float]:
    return {"median": statistics.median(speeds), "slowest": min(speeds), "fastest": max(speeds)}


def reset_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_megabytes(device: torch.device) -> float | None:
    """Peak memory of the tensors on CUDA, or of the process on a Linux CPU. Otherwise None."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    found = _proc_field("self/status", "VmHWM") if device.type == "cpu" else None
    return int(found.split()[0]) / 1024 if found else None


def _proc_field(file: str, name: str) -> str | None:
    try:
        found = re.search(rf"^{name}\s*:\s*(.+)", Path("/proc", file).read_text(), re.MULTILINE)
    except OSError:
        return None
    return found[1] if found else None


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("torchchord", "torch", "torchaudio", "numpy", "av", "numba", "triton"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | ({"cuda": torch.version.cuda} if torch.version.cuda else {})


def _gpu(device: torch.device) -> str:
    if device.type != "cuda":
        return "Apple GPU"
    try:
        about = torch.cuda.get_device_properties(device)
    except Exception as error:  # the report is still needed, to show this very fault
        return f"unknown GPU ({first_line(error)})"
    return f"{about.name} (sm_{about.major}{about.minor}, {about.total_memory / 2**30:.0f} GB)"


def hardware(devices: Sequence[torch.device]) -> dict[str, Any]:
    """What a bug report needs to say of a machine."""
    return {
        "system": platform.platform(),
        "cpu": _proc_field("cpuinfo", "model name") or platform.processor() or platform.machine(),
        "cores": usable_cores(),
        "threads": torch.get_num_threads(),
        "devices": [*map(str, devices)],
        "gpus": [_gpu(device) for device in devices if device.type != "cpu"],
        "versions": _versions(),
        "kernels": setting(),
        "environment": {name: value for name, value in os.environ.items() if _BEARS.match(name)},
    }
