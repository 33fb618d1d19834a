"""The errors that torchchord raises on purpose."""

from __future__ import annotations

import os


class TorchchordError(Exception):
    """Base of every error that torchchord raises on purpose."""


class UsageError(TorchchordError, ValueError):
    """An argument is wrong: an unknown name, an impossible value, a tensor of the wrong shape."""


class InputError(TorchchordError, ValueError):
    """A file cannot be used. The message names the file and the cause."""


class OutputError(TorchchordError, OSError):
    """A result cannot be written."""


class InputWarning(UserWarning):
    """A file was usable only in part."""


def bad_file(path: str | os.PathLike[str], cause: object, line: int | None = None) -> InputError:
    """An error in the form ``file:line: cause``."""
    if isinstance(cause, OSError) and cause.strerror:
        cause = cause.strerror
    place = os.fspath(path) if line is None else f"{os.fspath(path)}:{line}"
    return InputError(f"{place}: {cause}")


def missing_extra(package: str, extra: str) -> UsageError:
    return UsageError(
        f"{package} is not installed. Install it with: pip install {package}"
        f'  (or, in a clone of torchchord: pip install ".[{extra}]")'
    )
