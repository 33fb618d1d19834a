"""Walking folders, and pairing the files of one tree with the files of another."""

from __future__ import annotations

import os
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterator, Sequence
from pathlib import Path

from torchchord.core.errors import InputError, bad_file
from torchchord.io.kinds import LABEL_SUFFIXES
from torchchord.io.labels.annotations import holds_labels
from torchchord.io.paths import StrPath


def raise_error(error: InputError) -> None:
    raise error


def walk(root: StrPath, on_error: Callable[[InputError], None] = raise_error) -> Iterator[str]:
    """The files under ``root``, relative to it. Links are followed, and no folder is seen twice."""
    seen, waiting = set(), deque([""])
    while waiting:
        relative = waiting.popleft()
        folder = os.path.join(root, relative)
        try:
            status = os.stat(folder)
            if (identity := (status.st_dev, status.st_ino or os.path.realpath(folder))) in seen:
                continue
            seen.add(identity)
            names = sorted(os.listdir(folder))
        except OSError as error:
            on_error(bad_file(folder, error))
            continue
        inner: list[str] = []
        for name in names:
            path = os.path.join(folder, name)
            if name.startswith("._") or name == ".git":
                continue
            if os.path.isdir(path):
                # Links wait until last, so a folder goes by its real name rather than a link's.
                (waiting if os.path.islink(path) else inner).append(os.path.join(relative, name))
            else:
                yield os.path.join(relative, name)
        waiting.extendleft(reversed(inner))


class Tree:
    """A folder's files of some kinds, by relative path without suffix. Earlier suffixes win."""

    def __init__(
        self, root: StrPath, suffixes: Sequence[str], without: Container[str] = ()
    ) -> None:
        names = (name for name in walk(root) if os.path.join(root, name) not in without)
        found = [Path(name) for name in names if Path(name).suffix.lower() in suffixes]
        found.sort(key=lambda path: -suffixes.index(path.suffix.lower()))
        self.files = {path.with_suffix("").as_posix(): Path(root, path) for path in found}
        self._by_folder = defaultdict(list)
        for name, path in self.files.items():
            self._by_folder[name.rpartition("/")[0]].append(path)

    def partner(self, name: str, *, alone: bool) -> Path | None:
        """The file called ``name``, or for a song ``alone`` in its folder, the only file there."""
        folder = name.rpartition("/")[0]
        if name not in self.files and alone and folder and len(self._by_folder[folder]) == 1:
            return self._by_folder[folder][0]
        return self.files.get(name)


def partners(relative_paths: Sequence[str], tree: Tree) -> list[Path | None]:
    """The file in ``tree`` for each song, whose path has a suffix of its own."""
    paths = [Path(path) for path in relative_paths]
    crowd: dict[Path, int] = defaultdict(int)
    for path in paths:
        crowd[path.parent] += 1
    return [
        tree.files.get(path.as_posix())
        or tree.partner(path.with_suffix("").as_posix(), alone=crowd[path.parent] == 1)
        for path in paths
    ]


def label_tree(folder: StrPath) -> Tree:
    return Tree(folder, LABEL_SUFFIXES)


def label_files(folder: StrPath) -> dict[str, Path]:
    """A folder's references by name. Files in its main format always count.

    Other files count only if they read as labels, so a ``songs.csv`` is not taken for a song.
    """
    files = label_tree(folder).files
    if not files:
        raise bad_file(folder, f"no label files here ({', '.join(LABEL_SUFFIXES)})")
    main = min((path.suffix.lower() for path in files.values()), key=LABEL_SUFFIXES.index)
    return {
        name: path
        for name, path in sorted(files.items())
        if path.suffix.lower() in (main, ".jams") or holds_labels(path)
    }
