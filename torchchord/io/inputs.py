"""From paths, folders and lists to the files and archives of a run, and their ids."""

from __future__ import annotations

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torchchord.core.errors import InputError, InputWarning, UsageError, bad_file
from torchchord.io.archives.files import is_archive, is_archive_in_folder
from torchchord.io.archives.members import Fields
from torchchord.io.folders import walk
from torchchord.io.kinds import has_audio_suffix, is_audio, is_chroma, is_features
from torchchord.io.lists import Listed
from torchchord.io.paths import is_standard_input


class Input(NamedTuple):
    path: str
    #: The path that its id and its output follow. It is empty for standard input.
    relative: str
    is_archive: bool = False
    #: Whether ``relative`` is only the base name, because no root was given.
    alone: bool = False
    #: False for an archive that was found beside recordings, since it may hold only their covers.
    must_hold_audio: bool = True
    #: The values of the kept columns in the input's row of a ``--files-from`` list.
    fields: Fields | None = None


def find_inputs(
    paths: Sequence[str],
    source: str,
    on_error: Callable[[InputError], None],
    *,
    listed: Sequence[Listed] = (),
    root: str | None = None,
    archives: bool = False,
) -> list[Input]:
    """Named files are always inputs. In a folder, only files of the kind ``source`` are.

    Args:
        listed: more paths, from a list. They start at ``root``, and without one are their own ids.
    """
    archives = archives and source == "audio"
    named: list[Input] = []
    from_list: list[Input] = []
    for index, (given, fields) in enumerate((*map(Listed, paths), *listed)):
        in_list = index >= len(paths)
        inputs = from_list if in_list else named
        path = os.path.join(root, given) if in_list and root else given
        if archives and not in_list and is_standard_input(path):
            inputs.append(Input(path, "", is_archive=True))
            continue
        place = _under(root, path) if root else os.path.normpath(path) if in_list else None
        # A listed name with an audio suffix is not looked up, because a list may be long.
        if (in_list and has_audio_suffix(path)) or not os.path.isdir(path):
            relative = place or os.path.basename(path)
            is_packed = archives and is_archive(path)
            inputs.append(Input(path, relative, is_packed, place is None, fields=fields))
        else:
            found = _in_folder(path, place or "", source, archives, on_error)
            inputs += (item._replace(fields=fields) for item in found)
    if len(paths) == 1 and not listed:
        return named
    # A file that several arguments reach takes its id from the outermost, whatever their order.
    outermost_first = sorted(named, key=lambda item: (-len(item.relative), item.alone))
    chosen = {os.path.abspath(item.path): item for item in (*named, *from_list)}
    chosen |= {os.path.abspath(item.path): item for item in (*outermost_first, *from_list)[::-1]}
    return list(chosen.values())


def _under(root: str, path: str) -> str:
    for resolve in (os.path.abspath, os.path.realpath):
        start, whole = (os.path.join(resolve(place), "") for place in (root, path))
        if os.path.normcase(whole).startswith(os.path.normcase(start)):
            return whole[len(start) : -1]
    raise UsageError(f"{path} is not under the root, {root}")


def _in_folder(
    folder: str, place: str, source: str, archives: bool, on_error: Callable[[InputError], None]
) -> list[Input]:
    wanted = {"audio": is_audio, "nnls": is_chroma, "features": is_features}[source]
    files, packed = [], []
    for name in walk(folder, on_error):
        item = Input(os.path.join(folder, name), os.path.normpath(os.path.join(place, name)))
        try:
            if wanted(item.path):
                files.append(item)
            elif archives and is_archive_in_folder(item.path):
                packed.append(item._replace(is_archive=True))
        except UsageError as error:  # without pyarrow, a table cannot be looked into
            on_error(bad_file(item.path, error))
    if not files and not packed:
        on_error(bad_file(folder, f"no {'bothchroma' if source == 'nnls' else source} files here"))
    return files + [item._replace(must_hold_audio=not files) for item in packed]


def _clashes(ids: Sequence[str]) -> Iterator[list[int]]:
    if len(set(ids)) < len(ids):
        groups = defaultdict(list)
        for index, id in enumerate(ids):
            groups[id].append(index)
        yield from (group for group in groups.values() if len(group) > 1)


def distinct_ids(inputs: Sequence[Input]) -> list[str]:
    """Ids with forward slashes. Inputs that would share an id get their folders or whole paths."""
    ids = [item.relative.replace(os.sep, "/") for item in inputs]
    if first := next(_clashes(ids), None):
        one, other = (inputs[index].path for index in first[:2])
        cause = f"{one} and {other} are told apart by their folders; --root gives ids that stay"
        warnings.warn(cause, InputWarning, stacklevel=2)
    for whole in (False, True) if first else ():
        for group in list(_clashes(ids)):
            paths = [os.path.abspath(inputs[index].path) for index in group]
            if not whole and len({os.path.splitdrive(path)[0] for path in paths}) == 1:
                common = os.path.commonpath(paths)
                paths = [os.path.relpath(path, common) for path in paths]
            for index, path in zip(group, paths, strict=True):
                ids[index] = path.replace(os.sep, "/")
    return ids
