"""How many cores a run may use."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def _quotas(groups: Path, membership: Path) -> Iterator[float]:
    """The CPU quota, in cores, of this process's control group and of each one above it."""
    for line in membership.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 names no controller. In a container the mount's root is the group itself.
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            place = groups / ("cpu" if controllers else "") / folder
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                quota, period = map(int, " ".join((place / f).read_text() for f in files).split())
                if quota > 0:
                    yield quota / period


def usable_cores(
    groups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int:
    """The cores that this process may run on, or fewer under a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        return min([cores or 1, *map(math.ceil, _quotas(groups, membership))])
    except (OSError, ValueError):
        return cores or 1
