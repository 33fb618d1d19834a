"""Writing a file whole or not at all, and losing nothing that was there."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from torchchord.core.errors import OutputError
from torchchord.io.paths import StrPath

_DESCRIPTORS = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")
_MOST_LINKS = 40


def _failure(path: StrPath, error: OSError) -> OutputError:
    failure = OutputError(f"cannot write {os.fspath(path)}: {error.strerror or error}")
    failure.errno = error.errno
    return failure


@contextlib.contextmanager
def failures_named(path: StrPath) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise _failure(path, error) from None


def check_writable(folder: StrPath) -> None:
    """Make ``folder`` and fail now, rather than after the work, if nothing can be stored in it."""
    with failures_named(folder):
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")


def check_output(path: StrPath) -> None:
    """``check_writable`` for the place of one file."""
    if not _is_written_through(path):
        check_writable(os.path.dirname(os.path.realpath(path)))


def _is_descriptor(path: StrPath) -> bool:
    """Whether it leads to an open file, as ``/dev/stdout`` does."""
    for _ in range(_MOST_LINKS):
        folder = os.path.realpath(os.path.dirname(path))
        if _DESCRIPTORS.fullmatch(folder) or not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return bool(_DESCRIPTORS.fullmatch(folder))


def _is_written_through(path: StrPath) -> bool:
    """A new file in the place of a pipe, a device or a hard link would cut off its other users."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise _failure(path, error) from None
    return not stat.S_ISREG(status.st_mode) or status.st_nlink > 1 or _is_descriptor(path)


def write_whole(path: StrPath, data: bytes) -> None:
    """Put ``data`` where ``path`` leads, and make its folder. A file changes in one step."""
    through = _is_written_through(path)
    with failures_named(path):
        if through:
            with open(path, "ab" if _is_descriptor(path) else "wb") as file:
                file.write(data)
        else:
            _swap_in(Path(os.path.realpath(path) if os.path.islink(path) else path), data)


def _hidden(path: str, suffix: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name}.{suffix}")


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """``write_whole`` for what is too large to hold. Only one process at a time may use it."""
    partial = _hidden(path, "new")
    try:
        with failures_named(path):
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
            os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


@contextlib.contextmanager
def exclusively(path: str) -> Iterator[None]:
    """Keeps other runs from ``path``, where the file system has locks. It ends with its process."""
    with failures_named(path):
        lock = open(_hidden(path, "lock"), "wb")  # noqa: SIM115
    with lock:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # forked workers do not hold it
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise OutputError(f"cannot write {path}: another run is writing it") from None
        try:
            yield
        finally:
            lock.close()
            with contextlib.suppress(OSError):
                os.remove(lock.name)


def _swap_in(path: Path, data: bytes) -> None:
    partial = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not _write_unnamed(partial, data):
            _write(
                os.open(partial, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), data
            )
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def keep_copy(path: StrPath, replacement: bytes) -> str | None:
    """Before a file is replaced by other data, copy it to ``NAME.bak``, and return that name.

    No copy is ever replaced: a later one is ``NAME.2.bak``, and so on.
    """
    try:
        if not os.path.isfile(path) or (data := Path(path).read_bytes()) == replacement:
            return None
        number, copy = 1, Path(f"{os.fspath(path)}.bak")
        while os.path.lexists(copy) and not (copy.is_file() and copy.read_bytes() == data):
            number += 1
            copy = Path(f"{os.fspath(path)}.{number}.bak")
        if not copy.exists():
            _swap_in(copy, data)
    except OSError as error:
        raise _failure(f"a copy of {os.fspath(path)}", error) from None
    return str(copy)


def _write(descriptor: int, data: bytes) -> None:
    with open(descriptor, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(descriptor)


def _write_unnamed(path: Path, data: bytes) -> bool:
    """On Linux a file can be named after it is written, so a killed run leaves no scrap."""
    try:
        descriptor = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
    except (AttributeError, OSError):
        return False
    try:
        _write(os.dup(descriptor), data)
        with contextlib.suppress(OSError):
            # A directory descriptor, though unused, makes Python follow the /proc link.
            os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
            return True
        return False
    finally:
        os.close(descriptor)
