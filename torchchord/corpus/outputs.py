"""The names of outputs: distinct for each recording, inside the folder, and never an input's."""

from __future__ import annotations

import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from torchchord.core.errors import UsageError
from torchchord.corpus.jobs import Job
from torchchord.io.inputs import Input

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


def lies_beside(job: Job) -> bool:
    """Whether a job's output exists beside its recording, where it may be the user's own file."""
    if job.target is None or not os.path.exists(job.target):
        return False

    def places(path: str) -> set[str]:
        linked = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
        return {_spelling(os.path.splitext(p)[0]) for p in (linked, os.path.realpath(path))}

    sources = places(job.source)
    suffix = _spelling(os.path.splitext(job.source)[1])
    return bool(places(job.target) & (sources | {source + suffix for source in sources}))


def check_no_input_is_written(jobs: Sequence[Job]) -> None:
    suffixes = {os.path.splitext(job.target)[1].lower() for job in jobs if job.target}
    read = (path for job in jobs for path in (job.source, job.boundaries) if path)
    # Resolving a million paths is slow, and only a file with an output's suffix is at risk.
    alike = (p for p in read if len(jobs) == 1 or os.path.splitext(p)[1].lower() in suffixes)
    at_risk = set(map(os.path.realpath, alike))
    for job in jobs if at_risk else ():
        if job.target and os.path.exists(job.target) and os.path.realpath(job.target) in at_risk:
            raise UsageError(
                f"{job.target} is an input and would be overwritten; choose another output"
            )
