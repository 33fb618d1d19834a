"""Writing a file whole or not at all, and losing nothing that was there."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from torchchord.core.errors import OutputError, UsageError
from torchchord.io.paths import StrPath

_DESCRIPTORS = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")
_MOST_LINKS = 40


@contextlib.contextmanager
def failures_named(path: StrPath) -> Iterator[None]:
    """Turns an ``OSError`` into an ``OutputError`` that names ``path``."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        failure = OutputError(f"cannot write {os.fspath(path)}: {error.strerror or error}")
        failure.errno = error.errno
        raise failure from None


def check_writable(folder: StrPath) -> None:
    """Make ``folder`` and fail now, rather than after the work, if nothing can be stored in it."""
    with failures_named(folder):
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")


def check_output(path: StrPath) -> None:
    """Fail now, rather than after the work, if the file at ``path`` cannot be written."""
    if not _is_written_through(path):
        check_writable(os.path.dirname(os.path.realpath(path)))


def check_no_input_is_written(outputs: Iterable[str], inputs: Iterable[str]) -> None:
    """Raise if an output is one of the inputs, under any name or through any link."""

    def regular_files(paths: Iterable[str]) -> Iterator[tuple[tuple[int, object], str]]:
        for path in paths:
            with contextlib.suppress(OSError, ValueError):
                if stat.S_ISREG((status := os.stat(path)).st_mode):
                    yield (status.st_dev, status.st_ino or os.path.realpath(path)), path

    at_risk = dict(regular_files(outputs))
    for identity, _ in regular_files(inputs if at_risk else ()):
        if output := at_risk.get(identity):
            raise UsageError(
                f"{output} is an input and would be overwritten; choose another output"
            )


def is_pipe_or_device(path: StrPath) -> bool:
    return os.path.exists(path) and (not os.path.isfile(path) or _is_descriptor(path))


def _is_descriptor(path: StrPath) -> bool:
    """Whether ``path`` leads to an open file, as ``/dev/stdout`` does."""
    for _ in range(_MOST_LINKS):
        folder = os.path.realpath(os.path.dirname(path))
        if _DESCRIPTORS.fullmatch(folder) or not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return bool(_DESCRIPTORS.fullmatch(folder))


def _is_written_through(path: StrPath) -> bool:
    """Whether ``path`` is a pipe, a device or a hard link, which replacing it would break."""
    with failures_named(path), contextlib.suppress(FileNotFoundError):
        status = os.stat(path)
        return not stat.S_ISREG(status.st_mode) or status.st_nlink > 1 or _is_descriptor(path)
    return False


def write_whole(path: StrPath, data: bytes) -> None:
    """Put ``data`` where ``path`` leads, and make its folder. A file changes in one step."""
    if _is_written_through(path):
        with failures_named(path), open(path, "ab" if _is_descriptor(path) else "wb") as file:
            file.write(data)
    else:
        with replacing(path) as new:
            new.write(data)


@contextlib.contextmanager
def replacing(path: StrPath) -> Iterator[BinaryIO]:
    """Yields a hidden file, which takes the place of ``path`` if the block ends without error."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        with failures_named(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with open(partial, "xb") as file:
                with contextlib.suppress(OSError):
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def exclusively(path: str) -> Iterator[None]:
    """Locks ``path`` against other runs until the block ends or the process dies."""
    import filelock

    marker = Path(path).with_name(f".{Path(path).name}.lock")
    lock = filelock.FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OutputError(f"cannot write {path}: another run is writing it") from None
    except OSError:
        pass  # on a file system without locks, the run goes on unprotected
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.unlink()
        lock.release()


def keep_copy(path: StrPath, replacement: bytes) -> str | None:
    """Before a file is replaced by other data, copy it to ``NAME.bak``, and return that name.

    No copy is ever replaced: a later one is ``NAME.2.bak``, and so on.
    """
    with failures_named(f"a copy of {os.fspath(path)}"):
        if not os.path.isfile(path) or (data := Path(path).read_bytes()) == replacement:
            return None
        number, copy = 1, f"{os.fspath(path)}.bak"
        while os.path.lexists(copy) and not (
            os.path.isfile(copy) and Path(copy).read_bytes() == data
        ):
            number += 1
            copy = f"{os.fspath(path)}.{number}.bak"
        if not os.path.exists(copy):
            write_whole(copy, data)
    return copy
