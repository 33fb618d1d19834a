"""From the inputs of a run to its jobs: the recordings of its shard that are not done yet."""

from __future__ import annotations

import functools
import itertools
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from torchchord.core.errors import InputError, UsageError, bad_file, warn_of
from torchchord.corpus.jobs import Job
from torchchord.corpus.outputs import MemberNames, named_output, output_names
from torchchord.corpus.resuming import unless_done
from torchchord.corpus.shards import Shard, holds_file, parts_of_archives
from torchchord.io.archives.files import members
from torchchord.io.archives.members import Fields
from torchchord.io.archives.samples import only_stem, sidecar_beside
from torchchord.io.atomic import check_no_input_is_written, is_pipe_or_device
from torchchord.io.fingerprints import short_hash
from torchchord.io.folders import Tree, partners
from torchchord.io.inputs import Input, distinct_ids
from torchchord.io.kinds import BEAT_SUFFIXES, LABEL_SUFFIXES, suffix_to_count
from torchchord.io.paths import STANDARD_INPUT, is_standard_input
from torchchord.io.sources import NamedBytes
from torchchord.io.stored.manifest import Manifest
from torchchord.io.stored.provenance import Provenance
from torchchord.io.stored.table_writer import TableWriter


@dataclass(frozen=True)
class Outputs:
    """Where results go: into a ``folder``, into one ``file``, or else back to the caller."""

    folder: str | None = None
    suffix: str = ""
    file: str | None = None
    #: The run's settings, if its results are stored with them.
    provenance: Provenance | None = None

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
    """Files are planned at once, and the members of archives as they are reached.

    Args:
        other_inputs: the files that the run reads besides its recordings and their boundaries.
        audio: the only stem or column of an archive's samples to read.
        keep: from the name of each extra table column to the sample's field that it copies.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        outputs: Outputs,
        shard: Shard,
        boundaries: str | None,
        unit: str,
        other_inputs: Sequence[str] = (),
        audio: str | None = None,
        keep: Mapping[str, str] = {},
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
        self._other_inputs, self._audio, self._keep = other_inputs, audio, keep
        self._listed = {id: item.fields for id, item in files.items() if item.fields}
        self._missed_fields = set[str]()
        read = itertools.chain((item.path for item in inputs), filter(None, times), other_inputs)
        check_no_input_is_written((job.target for job in self.files if job.target), read)
        parts = parts_of_archives(shard, [id for id in by_id if id not in files])
        self.archives = {id: (by_id[id], part) for id, part in parts.items()}
        self._file_ids = set(files if self.archives else ())
        #: How many archive members were skipped because they are not audio, by suffix.
        self.passed_over = Counter[str]()
        self._manifest = Manifest(outputs.folder) if outputs.folder else None
        self._real_folder = functools.lru_cache(maxsize=64)(os.path.realpath)
        self._table: TableWriter | None = None
        self._skips, self.skipped = False, 0

    def skip_existing(self, table: TableWriter | None) -> None:
        """Leaves out each recording whose output file and whose row in a ``table`` are current."""
        self._table, self._skips = table, True
        left = map(self._unless_done, map(self._recorded, self.files))
        self.files = [job for job in left if job is not None]

    def _unless_done(self, job: Job) -> Job | None:
        if not self._skips or job.provenance is None:
            return job
        left = unless_done(job, self._manifest, self._table)
        self.skipped += left is None
        return left

    def _location(self, path: str) -> str:
        """A hash of a file's absolute path, or ``-`` for standard input.

        Links among the folders are resolved. If the file itself is a link, the link's own path is
        hashed, because a tool such as git-annex points one link at each new version of a file.
        """
        if is_standard_input(path):
            return "-"
        folder, name = os.path.split(path)
        return short_hash(os.fsencode(os.path.join(self._real_folder(folder), name)))

    def _recorded(self, job: Job, archive: str | None = None) -> Job:
        """Add the provenance that the job's result is stored with, and its place in the manifest.

        A member has the location of its ``archive``. The fingerprint is added later.
        """
        outputs, listed = self._outputs, None
        if outputs.provenance is None or job.provenance is not None:
            return job
        if job.target and outputs.folder and self._manifest:
            name = job.target.removeprefix(os.path.join(outputs.folder, ""))
            listed = self._manifest.output(name)
        elif job.target and not is_pipe_or_device(job.target):
            self._manifest, listed = named_output(job.target, job.source)
        paths = archive or job.source, job.boundaries
        location = " ".join(map(self._location, filter(None, paths)))
        provenance = outputs.provenance._replace(location=location)
        return replace(job, provenance=provenance, listed=listed)

    def _with_fields(self, job: Job, listed: Fields | None, own: Fields | InputError | None) -> Job:
        """Adds the kept columns. The ``listed`` fields override the sample's ``own`` fields."""
        if isinstance(own, InputError):
            return replace(job, content=own)
        fields = {**(own or {}), **(listed or {})}
        for name in sorted({*self._keep.values()} - fields.keys() - self._missed_fields):
            self._missed_fields.add(name)
            warn_of(job.source, f"its sample has no field {name}; such rows get null")
        kept = {column: fields.get(name) for column, name in self._keep.items()}
        return replace(job, metadata=(job.metadata or {}) | kept)

    def jobs(self) -> Iterator[Job]:
        for job in map(self._recorded, self.files):
            listed = self._listed.get(job.id, {})
            needs_sidecar = any(name not in listed for name in self._keep.values())
            yield self._with_fields(
                job, listed, sidecar_beside(job.source) if needs_sidecar else None
            )
        for id, (item, part) in self.archives.items():
            name = item.path if id else STANDARD_INPUT
            if self._table is not None:
                self._table.drop_failure(id or "-")
            try:
                yield from self._members(id, item, name, part)
            except InputError as error:
                # Every shard that reads this archive gets the error. Only the first records it.
                if part.number:
                    warn_of(name, str(error).removeprefix(f"{name}: "))
                else:
                    yield Job(name, id=id or "-", content=error, metadata={"archive": id or "-"})

    def _members(self, archive: str, item: Input, name: str, part: Shard) -> Iterator[Job]:
        names, folder = MemberNames(), archive
        if self._outputs.folder and os.path.isfile(os.path.join(self._outputs.folder, archive)):
            folder = f"{archive}.d"  # the outputs go beside the archive, which has taken the name
        keep = self._keep.values()
        every = members(item.path, part.of, must_hold_audio=item.must_hold_audio, keep=keep)
        for member in only_stem(every, self._audio, name) if self._audio else every:
            is_own = member.group % part.of == part.number
            if member.content is None:
                self.passed_over[suffix_to_count(member.name)] += is_own
                continue
            id = f"{archive}/{member.name}" if archive else member.name
            if id in self._file_ids:
                raise bad_file(
                    name, f"its member and a file outside it share the id {id}; give --root"
                )
            target = self._outputs.target(names.of(folder, member.name) if self._manifest else "")
            if not is_own:
                continue
            source, times = f"{name}/{member.name}", self._boundaries.of_member(id)
            check_no_input_is_written([target or ""], [times or "", *self._other_inputs])
            found = member.content()
            content = NamedBytes(source, found) if isinstance(found, bytes) else found
            place = {"archive": archive or "-", "sample_key": member.sample_key, "row": member.row}
            job = self._recorded(Job(source, target, times, id, content, metadata=place), item.path)
            if left := self._unless_done(job):
                yield self._with_fields(left, item.fields, member.fields)
            # Otherwise these bytes would be held beside the next ones.
            del member, found, content, job, left
