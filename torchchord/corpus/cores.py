"""How many cores and workers a run may use."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

#: The files that each worker keeps open in its parent, and the files kept free for other uses.
_FILES_PER_WORKER, _SPARE_FILES = 6, 24
#: The highest limit on open files that every version of macOS grants.
_MOST_FILES = 10240
#: Before Python 3.13, Windows waits for at most 63 handles at once.
_MOST_ON_WINDOWS = 61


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


def fewer_workers(count: int, cause: object) -> int:
    warnings.warn(
        f"the number of workers is limited to {count} ({cause})", RuntimeWarning, stacklevel=1
    )
    return count


def allow_more_open_files() -> None:
    """Raise this process's limit, so that it can have more workers. Only a command calls this."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _MOST_FILES:
            with contextlib.suppress(ValueError, OSError):
                most = min(_MOST_FILES, hard) if hard > 0 else _MOST_FILES
                resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))


def _room_for_files(wanted: int) -> int:
    """How many of the ``wanted`` files can be opened."""
    import resource

    is_open = len(os.listdir("/dev/fd")) if os.path.isdir("/dev/fd") else 0
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return wanted if limit < 0 else min(wanted, limit - is_open)


def possible_workers(wanted: int) -> int:
    """As many of the ``wanted`` workers as this process can manage, and at least one."""
    if sys.platform == "win32":
        most = wanted if sys.version_info >= (3, 13) else _MOST_ON_WINDOWS
        cause = "a limit of Python 3.12 and older on Windows"
    else:
        room = _room_for_files(wanted * _FILES_PER_WORKER + _SPARE_FILES)
        most, cause = max(1, (room - _SPARE_FILES) // _FILES_PER_WORKER), "see ulimit -n"
    return wanted if wanted <= most else fewer_workers(most, cause)
