"""The hidden files in an output folder that list what torchchord wrote there, and from what.

Each is JSON Lines. Every user and machine appends to a file of its own, because appending from
several machines is not safe on a network disk.
"""

from __future__ import annotations

import contextlib
import functools
import glob
import json
import os
import platform
import time
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from torchchord.core.errors import located
from torchchord.io.atomic import failures_named, keep_copy, write_whole
from torchchord.io.fingerprints import short_hash
from torchchord.io.stored.provenance import Provenance

_FILE_NAME = ".torchchord-{}.jsonl"


class Entry(NamedTuple):
    time: float
    #: The output's path under the folder.
    name: str
    #: A hash of all the bytes that were written.
    digest: str
    provenance: Provenance | None


@functools.cache
def _own_file_name() -> str:
    machine_and_user = f"{platform.node()} {os.path.expanduser('~')}"
    return _FILE_NAME.format(short_hash(os.fsencode(machine_and_user))[:8])


def _append(folder: str, name: str, digest: str, provenance: Provenance | None) -> None:
    path = os.path.join(folder, _own_file_name())
    entry = Entry(time.time(), name, digest, None)._asdict()
    entry["provenance"] = provenance and provenance._asdict()
    with failures_named(folder), open(path, "ab", buffering=0) as file:
        # With the line break in front, a line that a kill has cut off cannot spoil the next.
        file.write(b"\n" + json.dumps(entry).encode())


def _digest_of(path: str) -> str | None:
    with contextlib.suppress(OSError):
        return short_hash(Path(path).read_bytes()) if os.path.isfile(path) else None
    return None


def _time_of_change(path: str) -> int | None:
    with contextlib.suppress(OSError, ValueError):
        return os.stat(path).st_mtime_ns
    return None


class ListedOutput(NamedTuple):
    """All that a worker needs to write one output and to list it in the manifest."""

    folder: str
    name: str
    #: The digests of what we wrote under this name before.
    digests: tuple[str, ...]
    #: The file's time of change when the digests were looked up, or None if it did not exist.
    changed: int | None
    #: Whether a file that holds anything else is copied before it is replaced.
    keeps_copy: bool = True

    def write(self, path: str, data: bytes, provenance: Provenance | None = None) -> str | None:
        """If a copy was kept, it returns a message that says so."""
        digests = self.digests
        if _time_of_change(path) != self.changed:  # An earlier try at this job may have written it.
            digests = Manifest(self.folder).output(self.name).digests
        is_ours = digests and _digest_of(path) in digests
        copy = keep_copy(path, data) if self.keeps_copy and not is_ours else None
        # The entry comes first, so that no kill leaves an output without an entry. While an older
        # file is still in place, the entry says "incomplete", so that a resumed run replaces it.
        digest, first = short_hash(data), provenance
        if provenance and os.path.exists(path):
            first = provenance._replace(incomplete=True)
        _append(self.folder, self.name, digest, first)
        write_whole(path, data)
        if first != provenance:
            _append(self.folder, self.name, digest, provenance)
        return copy and located(path, f"the file that was here is kept as {copy}")


class Manifest:
    """The entries that all writers have made in a folder. They are read when first needed."""

    def __init__(self, folder: str) -> None:
        self._folder = os.path.abspath(folder)

    @functools.cached_property
    def _entries(self) -> dict[str, list[Entry]]:
        found = defaultdict(list)
        for file_name in glob.glob(_FILE_NAME.format("*"), root_dir=self._folder):
            with contextlib.suppress(OSError), open(Path(self._folder, file_name), "rb") as file:
                for line in file:
                    with contextlib.suppress(ValueError, TypeError):  # a line that was cut off
                        entry = Entry(**json.loads(line))
                        fields: Any = entry.provenance
                        entry = entry._replace(provenance=fields and Provenance(**fields))
                        found[entry.name].append(entry)
        return found

    def output(self, name: str, *, keeps_copy: bool = True) -> ListedOutput:
        """``name`` is a path under the folder."""
        name, changed = name.replace(os.sep, "/"), _time_of_change(os.path.join(self._folder, name))
        entries = () if changed is None else self._entries.get(name, ())
        digests = tuple({entry.digest for entry in entries})
        return ListedOutput(self._folder, name, digests, changed, keeps_copy)

    def entry(self, name: str) -> Entry | None:
        """The latest entry for a name. The user may have edited the file since."""
        entries = self._entries.get(name, [])
        return max(reversed(entries), key=lambda entry: entry.time, default=None)

    def update(self, entry: Entry, provenance: Provenance) -> None:
        _append(self._folder, entry.name, entry.digest, provenance)
