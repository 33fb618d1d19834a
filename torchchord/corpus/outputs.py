"""The names of outputs: distinct for each recording, and inside the folder."""

from __future__ import annotations

import glob
import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from torchchord.io.inputs import Input
from torchchord.io.kinds import is_audio
from torchchord.io.stored.manifest import ListedOutput, Manifest

#: Characters and names that Windows would take for a drive, a folder or a device.
_NOT_ON_WINDOWS = re.compile(
    r'[\0-\x1f<>:"|?*\\]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d) *(\.|$))', re.IGNORECASE
)


def inside(name: str) -> str:
    """A relative path that cannot lead out of a folder, whatever ``name`` is."""
    parts = [part for part in name.replace(os.sep, "/").split("/") if part not in ("", ".")]
    parts = ["_" if part == ".." else part.replace("\0", "_") for part in parts]
    if os.name == "nt":
        parts = [_NOT_ON_WINDOWS.sub("_", part) for part in parts]
    return os.sep.join(parts) or "_"


def _spelling(name: str) -> str:
    """Gives two names the same spelling if a Mac or Windows disk takes them for one file."""
    return unicodedata.normalize("NFC", name).casefold()


def output_names(inputs: Sequence[Input]) -> list[str]:
    """A distinct relative name, without the output's suffix, for each input.

    Inputs that would share a name keep their suffix, then their folders, and last get a number.
    """
    names = [os.path.splitext(inside(item.relative))[0] for item in inputs]
    attempts = [0] * len(inputs)
    while True:
        groups = defaultdict(list)
        for index, name in enumerate(names):
            groups[_spelling(name)].append(index)
        clashes = [group for group in groups.values() if len(group) > 1]
        if not clashes:
            return names
        for group in clashes:
            group.sort(key=lambda index: os.path.abspath(inputs[index].path))
            paths = [os.path.abspath(inputs[index].path) for index in group]
            common = os.path.commonpath([os.path.dirname(path) for path in paths])
            same_folder = len({os.path.dirname(path) for path in paths}) == 1
            for order, (index, path) in enumerate(zip(group, paths, strict=True), 1):
                attempts[index] += 1
                if attempts[index] > 2:
                    names[index] += f" ({order})"
                elif same_folder:
                    names[index] = inside(inputs[index].relative)
                else:
                    longer = os.path.relpath(path, common)
                    names[index] = os.path.splitext(longer)[0] if attempts[index] == 1 else longer


class MemberNames:
    """Like ``output_names``, for an archive's members, which come one at a time."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def of(self, archive: str, member: str) -> str:
        whole = inside(member)
        numbered = (f"{whole} ({number})" for number in itertools.count(2))
        names = itertools.chain([os.path.splitext(whole)[0], whole], numbered)
        name = next(name for name in names if _spelling(name) not in self._taken)
        self._taken.add(_spelling(name))
        return os.path.join(inside(archive), name) if archive else name


def named_output(path: str, recording: str | None) -> tuple[Manifest, ListedOutput]:
    """The manifest for a single label file whose name the user gave, and the file's place in it.

    An existing file beside its recording may be the user's own work, so it will be copied first.
    """
    folder, name = os.path.split(os.path.abspath(path))
    manifest = Manifest(folder)
    return manifest, manifest.output(name, keeps_copy=_lies_beside_its_recording(path, recording))


def _lies_beside_its_recording(path: str, recording: str | None) -> bool:
    """Whether ``a.lab`` or ``a.wav.lab`` lies beside an ``a.wav``, directly or through links."""

    def places(path: str) -> set[str]:
        linked = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
        return {linked, os.path.realpath(path)}

    stems = {_spelling(os.path.splitext(place)[0]) for place in places(path)}

    def shares_stem(other: str) -> bool:
        return not stems.isdisjoint(map(_spelling, (other, os.path.splitext(other)[0])))

    folders = {glob.escape(os.path.dirname(place)) for place in places(path)}
    neighbours = (file for folder in folders for file in glob.iglob(os.path.join(folder, "*")))
    given = places(recording) if recording else ()
    return any(map(shares_stem, given)) or any(map(is_audio, filter(shares_stem, neighbours)))
