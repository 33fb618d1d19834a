"""Checks on a path that every reader makes."""

from __future__ import annotations

import os
import stat

from torchchord.core.errors import bad_file

StrPath = str | os.PathLike[str]

STANDARD_INPUT = "standard input"


def regular_file_size(path: StrPath) -> int:
    """The size of a local file. Opening a pipe or a device instead could wait for ever."""
    try:
        status = os.stat(path)
    except (OSError, ValueError) as error:
        raise bad_file(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise bad_file(path, "not a regular file")
    return status.st_size


def is_standard_input(path: str) -> bool:
    """A file that is named ``-`` is given as ``./-``."""
    return path == "-"
