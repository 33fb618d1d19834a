"""From the paths on a command line to one job per input, each with an output of its own."""

from __future__ import annotations

import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchchord.errors import InputError, UsageError, bad_file
from torchchord.io.folders import Tree, partners, walk
from torchchord.io.kinds import BEAT_SUFFIXES, LABEL_SUFFIXES, is_audio, is_chroma


class Job(NamedTuple):
    source: str
    #: None hands the result back instead of writing it.
    target: str | None = None
    boundaries: str | None = None


class Input(NamedTuple):
    path: str
    #: Its place in the mirrored tree.
    relative: str


def find_inputs(
    paths: Sequence[str], source: str, on_error: Callable[[InputError], None]
) -> list[Input]:
    """Named files are always inputs. In a folder, only those of the kind ``source`` are."""
    wanted = is_chroma if source == "nnls" else is_audio
    inputs = []
    for path in paths:
        if not os.path.isdir(path):
            inputs.append(Input(path, os.path.basename(path)))
            continue
        found = (Input(os.path.join(path, name), name) for name in walk(path, on_error))
        before = len(inputs)
        inputs += (item for item in found if wanted(item.path))
        if len(inputs) == before:
            on_error(
                bad_file(path, f"no {'bothchroma' if source == 'nnls' else 'audio'} files here")
            )
    if len(paths) == 1:
        return inputs
    return list({os.path.abspath(item.path): item for item in reversed(inputs)}.values())[::-1]


def _spelling(name: str) -> str:
    """Names that a Mac or Windows disk would take for one file are the same here."""
    return unicodedata.normalize("NFC", name).casefold()


def output_names(inputs: Sequence[Input]) -> list[str]:
    """A distinct relative name, without the output's suffix, for each input.

    Inputs that would share a name keep their suffix, then their folders, and last get a number.
    """
    names = [os.path.splitext(item.relative)[0] for item in inputs]
    attempts = [0] * len(inputs)
    while True:
        groups = defaultdict(list)
        for index, name in enumerate(names):
            groups[_spelling(name)].append(index)
        clashes = [group for group in groups.values() if len(group) > 1]
        if not clashes:
            return names
        for group in clashes:
            paths = [os.path.abspath(inputs[index].path) for index in group]
            common = os.path.commonpath([os.path.dirname(path) for path in paths])
            same_folder = len({os.path.dirname(path) for path in paths}) == 1
            for order, (index, path) in enumerate(zip(group, paths, strict=True), 1):
                attempts[index] += 1
                if attempts[index] > 2:
                    names[index] += f" ({order})"
                elif same_folder:
                    names[index] = inputs[index].relative
                else:
                    longer = os.path.relpath(path, common)
                    names[index] = os.path.splitext(longer)[0] if attempts[index] == 1 else longer


def lies_beside(job: Job) -> bool:
    """Whether its output is there already, in the place of the recording's own labels."""
    if job.target is None or not os.path.exists(job.target):
        return False

    def places(path: str) -> set[str]:
        linked = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
        return {_spelling(os.path.splitext(p)[0]) for p in (linked, os.path.realpath(path))}

    sources = places(job.source)
    suffix = _spelling(os.path.splitext(job.source)[1])
    return bool(places(job.target) & (sources | {source + suffix for source in sources}))


def boundary_files(inputs: Sequence[Input], place: str | None, unit: str) -> list[str | None]:
    """Each input's beats or segments. One that has none gets a path that will fail to open."""
    if place is None or not os.path.isdir(place):
        if place is not None and len(inputs) > 1:
            raise UsageError(f"{place} can serve one input only; give a folder for several")
        return [place] * len(inputs)
    suffixes = BEAT_SUFFIXES if unit == "beats" else (*LABEL_SUFFIXES, ".beats")
    found = partners([item.relative for item in inputs], Tree(place, suffixes))
    return [
        str(path or os.path.join(place, os.path.splitext(item.relative)[0] + suffixes[0]))
        for item, path in zip(inputs, found, strict=True)
    ]


def plan(
    inputs: Sequence[Input], targets: Sequence[str | None], boundaries: Sequence[str | None]
) -> list[Job]:
    """The jobs, none of which writes over a file that the run reads."""
    jobs = [
        Job(item.path, *files) for item, *files in zip(inputs, targets, boundaries, strict=True)
    ]
    suffixes = {os.path.splitext(target)[1].lower() for target in targets if target}
    read = (path for job in jobs for path in (job.source, job.boundaries) if path)
    # Resolving a million paths is slow, and only those named like an output can be one.
    alike = (p for p in read if len(jobs) == 1 or os.path.splitext(p)[1].lower() in suffixes)
    at_risk = set(map(os.path.realpath, alike))
    for job in jobs if at_risk else ():
        if job.target and os.path.exists(job.target) and os.path.realpath(job.target) in at_risk:
            raise UsageError(
                f"{job.target} is an input and would be overwritten; choose another output"
            )
    return jobs
