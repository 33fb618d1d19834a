"""Which recordings a run with ``--skip-existing`` may leave out."""

from __future__ import annotations

import os
from dataclasses import replace

from torchchord.core.errors import InputError, warn_of
from torchchord.corpus.jobs import Job
from torchchord.io.stored.manifest import Manifest
from torchchord.io.stored.provenance import Provenance, check_same_settings, is_current
from torchchord.io.stored.table_writer import TableWriter

_BY_NAME = (
    "some results here have no record of their recording and settings, so they are kept by name "
    "alone; to make them again, leave out --skip-existing"
)


def unless_done(job: Job, manifest: Manifest | None, table: TableWriter | None) -> Job | None:
    """None if the job's output file and its row are both current.

    A job whose id is taken by another recording comes back with that error as its content.
    """
    try:
        has_file = job.target is None or _file_is_current(job, manifest)
        has_row = table is None or _row_is_current(job, table)
    except InputError as error:
        return replace(job, content=error)
    return None if has_file and has_row else job


def _file_is_current(job: Job, manifest: Manifest | None) -> bool:
    assert job.target is not None and job.provenance is not None
    if not (manifest and job.listed and os.path.isfile(job.target)):
        return False
    entry = manifest.entry(job.listed.name)
    if entry is None or entry.provenance is None:
        warn_of(job.listed.folder, _BY_NAME)
        return True
    if not _stands(entry.provenance, job, job.target):
        return False
    # The new place of a moved recording is noted, so that a later edit there counts as a change.
    if entry.provenance.location != job.provenance.location:
        manifest.update(entry, entry.provenance._replace(location=job.provenance.location))
    return True


def _row_is_current(job: Job, table: TableWriter) -> bool:
    assert job.provenance is not None
    if (earlier := table.good_row(job.id)) is None:
        return False
    if earlier.fingerprint is None and not earlier.incomplete:
        warn_of(table.name, _BY_NAME)
        return True
    if earlier.fingerprint is None or not _stands(earlier, job, table.name):
        table.replace_row(job.id)
        return False
    if earlier.location != job.provenance.location:
        table.move_row(job.id, job.provenance.location)
    return True


def _stands(earlier: Provenance, job: Job, output: str) -> bool:
    """Whether the ``earlier`` result is still valid. It stays valid if its recording is deleted."""
    assert job.provenance is not None
    check_same_settings(earlier, job.provenance, output)
    is_gone = job.content is None and not os.path.lexists(job.source)
    if is_gone and earlier.location == job.provenance.location and not earlier.incomplete:
        return True
    now = job.with_fingerprint().provenance
    assert now is not None
    return is_current(earlier, now, job.source, output)
