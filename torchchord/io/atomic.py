"""Writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import tempfile
import uuid
from pathlib import Path

from torchchord.errors import OutputError
from torchchord.io.paths import StrPath


def _failure(path: StrPath, error: OSError) -> OutputError:
    failure = OutputError(f"cannot write {os.fspath(path)}: {error.strerror or error}")
    failure.errno = error.errno
    return failure


def check_writable(folder: StrPath) -> None:
    """Make ``folder`` and fail now, rather than after the work, if nothing can be stored in it."""
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise _failure(folder, error) from None


def write_whole(path: StrPath, data: bytes) -> None:
    """Put ``data`` at ``path`` in one step, making its folder if need be."""
    folder = Path(path).parent
    partial = folder / f".{uuid.uuid4().hex}.part"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not _write_unnamed(partial, data):
            _write(
                os.open(partial, os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), data
            )
        os.replace(partial, path)
    except OSError as error:
        raise _failure(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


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
