"""From the inputs of a run to its jobs: the recordings of its shard that are not done yet."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torchchord.core.errors import InputError, UsageError, bad_file, warn_of
from torchchord.corpus.jobs import Job
from torchchord.corpus.outputs import MemberNames, check_no_input_is_written, output_names
from torchchord.corpus.shards import Shard, holds_file, parts_of_archives
from torchchord.io.archives.files import members
from torchchord.io.folders import Tree, partners
from torchchord.io.inputs import Input, distinct_ids
from torchchord.io.kinds import BEAT_SUFFIXES, LABEL_SUFFIXES, suffix_to_count
from torchchord.io.paths import STANDARD_INPUT
from torchchord.io.sources import NamedBytes
from torchchord.io.stored.table import TableWriter


@dataclass(frozen=True)
class Outputs:
    """Where results go: into a ``folder``, into one ``file``, or else back to the caller."""

    folder: str | None = None
    suffix: str = ""
    file: str | None = None

    def target(self, name: str) -> str | None:
        if self.folder is None:
            return self.file
        return os.path.join(self.folder, f"{name}.{self.suffix}")


class _BoundaryFiles:
    """Finds each input's beats or segments. A missing file is reported when it is opened."""

    def __init__(self, place: str | None, unit: str, inputs: Sequence[Input]) -> None:
        self._place, self._tree = place, None
        self._suffixes = BEAT_SUFFIXES if unit == "beats" else (*LABEL_SUFFIXES, ".beats")
        if place is not None and os.path.isdir(place):
            self._tree = Tree(place, self._suffixes)
        elif place is not None and (len(inputs) > 1 or any(item.is_archive for item in inputs)):
            raise UsageError(f"{place} can serve one input only; give a folder for several")

    def of_files(self, names: Sequence[str]) -> list[str | None]:
        if self._tree is None:
            return [self._place] * len(names)
        found = zip(names, partners(names, self._tree), strict=True)
        return [str(path) if path else self.of_member(name) for name, path in found]

    def of_member(self, name: str) -> str | None:
        if self._place is None or self._tree is None:
            return None
        stem = os.path.splitext(name)[0]
        found = self._tree.files.get(name) or self._tree.files.get(stem)
        return str(found or os.path.join(self._place, stem + self._suffixes[0]))


class Plan:
    """Files are planned at once, and the members of archives as they are reached."""

    def __init__(
        self,
        inputs: Sequence[Input],
        outputs: Outputs,
        shard: Shard,
        boundaries: str | None,
        unit: str,
    ) -> None:
        if len(inputs) > 1 and not all(item.relative for item in inputs if item.is_archive):
            raise UsageError("a tar on standard input must be the only input, as it has no name")
        self._outputs, self._boundaries = outputs, _BoundaryFiles(boundaries, unit, inputs)
        # Names come from all inputs, so that every shard gives a file the same name.
        by_id = dict(zip(distinct_ids(inputs), inputs, strict=True))
        files = {id: item for id, item in by_id.items() if not item.is_archive}
        names = output_names(list(files.values())) if outputs.folder else files
        times = self._boundaries.of_files(list(files))
        self.files = [
            Job(item.path, outputs.target(name), own, id)
            for (id, item), name, own in zip(files.items(), names, times, strict=True)
            if holds_file(shard, id)
        ]
        check_no_input_is_written(self.files)
        parts = parts_of_archives(shard, [id for id in by_id if id not in files])
        self.archives = {id: (by_id[id].path, part) for id, part in parts.items()}
        for id in self.archives if outputs.folder else ():
            if id and os.path.isfile(place := os.path.join(outputs.folder or "", id)):
                raise UsageError(f"{place} is a file, so its members' outputs cannot go under it")
        self._file_ids = set(files if self.archives else ())
        #: How many archive members were skipped because they are not audio, by suffix.
        self.passed_over = Counter[str]()
        self._alone = {id: item.path for id, item in by_id.items() if item.alone}
        self._table: TableWriter | None = None
        self._skips, self.skipped = False, 0

    def skip_existing(self, table: TableWriter | None) -> None:
        """Leaves out each recording whose output file and whose row in a ``table`` exist."""
        self._table, self._skips = table, True
        self.files = [job for job in self.files if self._is_to_do(job, job.id)]

    def _is_to_do(self, job: Job, input_id: str) -> bool:
        lacks_row = self._table is not None and self._table.claim(job.id)
        lacks_file = not os.path.isfile(job.target) if job.target else self._table is None
        if not self._skips or lacks_row or lacks_file:
            return True
        self.skipped += 1
        if input_id in self._alone and not self._outputs.file:
            cause = "only its base name was compared to skip it; --root compares paths"
            warn_of(self._alone[input_id], cause)
            self._alone.clear()  # once is enough
        return False

    def jobs(self) -> Iterator[Job]:
        yield from self.files
        for id, (path, part) in self.archives.items():
            name = path if id else STANDARD_INPUT
            if self._table is not None:
                self._table.claim(id or "-")
            try:
                yield from self._members(id, path, name, part)
            except InputError as error:
                # Every shard that reads this archive gets the error. Only the first records it.
                if part.number:
                    warn_of(name, str(error).removeprefix(f"{name}: "))
                else:
                    yield Job(name, id=id or "-", content=error)

    def _members(self, archive: str, path: str, name: str, part: Shard) -> Iterator[Job]:
        names = MemberNames()
        for member in members(path, part.of):
            is_own = member.group % part.of == part.number
            if member.content is None:
                self.passed_over[suffix_to_count(member.name)] += is_own
                continue
            id = f"{archive}/{member.name}" if archive else member.name
            if id in self._file_ids:
                raise bad_file(name, f"a file has the id of its member {id}; give --root")
            output = names.of(archive, member.name) if self._outputs.folder else ""
            source = f"{name}/{member.name}"
            job = Job(source, self._outputs.target(output), self._boundaries.of_member(id), id)
            if is_own and self._is_to_do(job, archive):
                found = member.content()
                content = NamedBytes(source, found) if isinstance(found, bytes) else found
                yield replace(job, content=content)
