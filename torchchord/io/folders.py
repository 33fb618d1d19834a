"""Walking folders, and pairing the files of one tree with the files of another."""

from __future__ import annotations

import os
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Sequence
from pathlib import Path

from torchchord.core.errors import InputError, bad_file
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
        #: All the files of each name, in the order of the suffixes.
        self.namesakes = defaultdict[str, list[Path]](list)
        for path in sorted(found, key=lambda path: suffixes.index(path.suffix.lower())):
            self.namesakes[path.with_suffix("").as_posix()].append(Path(root, path))
        self.files = {name: paths[0] for name, paths in self.namesakes.items()}


def _one_name_by_folder(names: Iterable[str]) -> dict[str, str]:
    """The one song of each folder, if all songs have the same base name, as in Billboard."""
    split = [name.rpartition("/") for name in names if "/" in name]
    by_folder = {folder: f"{folder}/{base}" for folder, _, base in split}
    return by_folder if len({base for *_, base in split}) == 1 else {}


def partner_names(relative_paths: Sequence[str], names: Collection[str]) -> list[str | None]:
    """For each song, its partner among ``names`` such as the keys of ``Tree.files``, or None.

    ``a.wav`` is paired with ``a.wav.lab``, or else with ``a.lab``. Without such a file, a song is
    paired with the file in the folder of the same name. That happens only if each side uses a
    single base name in all of its folders, and at least one side has several folders.
    """
    stems = [Path(path).with_suffix("").as_posix() for path in relative_paths]
    ours, theirs = _one_name_by_folder(stems), _one_name_by_folder(names)
    by_folder = theirs if ours and max(len(ours), len(theirs)) > 1 else {}
    return [
        next((name for name in (Path(path).as_posix(), stem) if name in names), None)
        or by_folder.get(stem.rpartition("/")[0])
        for path, stem in zip(relative_paths, stems, strict=True)
    ]


def partners(relative_paths: Sequence[str], tree: Tree) -> list[Path | None]:
    """The file in ``tree`` for each song."""
    found = partner_names(relative_paths, tree.files)
    return [tree.files[name] if name else None for name in found]
