"""The errors that torchchord raises on purpose."""

from __future__ import annotations

import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from torchchord.core.public import public


@public
class TorchchordError(Exception):
    """Base of every error that torchchord raises on purpose."""


@public
class UsageError(TorchchordError, ValueError):
    """An argument is wrong: an unknown name, an impossible value, a tensor of the wrong shape."""


@public
class InputError(TorchchordError, ValueError):
    """A file cannot be used. The message names the file and the cause."""


@public
class OutputError(TorchchordError, OSError):
    """A result cannot be written."""


@public
class InputWarning(UserWarning):
    """A file was usable only in part."""


class IncompleteWarning(InputWarning):
    """More than a second of a recording could not be read. A command then ends with status 1."""


#: A position in a file: a line number, or words such as ``segment 3``.
Place = int | str | None


def located(path: object, cause: object, place: Place = None) -> str:
    """A message in the form ``file:line: cause``. ``path`` may be anything that prints."""
    if isinstance(cause, OSError) and cause.strerror:
        cause = cause.strerror
    where = "" if place is None else f":{place}" if isinstance(place, int) else f": {place}"
    return f"{os.fspath(path) if isinstance(path, os.PathLike) else path}{where}: {cause}"


def bad_file(path: object, cause: object, line: Place = None) -> InputError:
    return InputError(located(path, cause, line))


def warn_of(path: object, cause: object, place: Place = None) -> None:
    warnings.warn(located(path, cause, place), InputWarning, stacklevel=3)


def warn_of_recording(messages: Iterable[str], incomplete: bool, stacklevel: int) -> None:
    """Warn on every call, whereas ``warnings.warn`` shows a message only once in a process."""
    caller = sys._getframe(1)  # noqa: SLF001
    for _ in range(stacklevel - 1):
        caller = caller.f_back or caller
    kind = IncompleteWarning if incomplete else InputWarning
    place = caller.f_code.co_filename, caller.f_lineno, caller.f_globals.get("__name__", "")
    for message in messages:
        warnings.warn_explicit(message, kind, *place)


def renamed(message: str, names: Mapping[str, str]) -> str:
    """A message with each path replaced by its name, so that it tells nothing of local folders."""
    paths = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<![^ '])({paths})", lambda found: names[found[1]], message)


def check_kind(value: object, kind: Any, name: str, expected: str) -> None:
    if not isinstance(value, kind):
        raise UsageError(f"{name} must be {expected}, not {type(value).__name__}")


def first_line(error: BaseException) -> str:
    """The first line of another library's error message, or else the name of its type."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def missing_extra(package: str, extra: str) -> UsageError:
    return UsageError(
        f"{package} is not installed. Install it with: pip install {package}"
        f'  (or, in a clone of torchchord: pip install ".[{extra}]")'
    )
