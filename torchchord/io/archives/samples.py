"""The samples of a data set: a recording's stems, and the fields of its JSON sidecar."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator

from torchchord.core.errors import InputError, bad_file, warn_of
from torchchord.core.limits import MAX_TEXT_BYTES
from torchchord.io.archives.members import Fields, Member
from torchchord.io.text import decode_text

#: As in WebDataset, a sample's key ends at the first dot of the base name.
_KEY = re.compile(r"((?:.*/|)[^.]+)[.]([^/]*)")


def with_sample_key(member: Member) -> Member:
    """``a/1.mix.flac`` has the key ``a/1``, and its stem is called ``mix.flac`` or ``mix``."""
    if not (found := _KEY.fullmatch(member.name)):
        return member
    return member._replace(sample_key=found[1], stems=(found[2], os.path.splitext(found[2])[0]))


def read_sidecar(name: str, size: int, read: Callable[[], bytes]) -> Fields | InputError | None:
    """The fields of a JSON file, or why they cannot be read. None for any other file."""
    if not name.lower().endswith(".json") or os.path.basename(name).startswith("._"):
        return None
    if size > MAX_TEXT_BYTES:
        return bad_file(name, f"over the limit of {MAX_TEXT_BYTES >> 20} MB for a sidecar")
    try:
        fields = json.loads(decode_text(read(), name))
    except InputError as error:
        return error
    except (ValueError, RecursionError) as error:
        cause = f"not valid JSON ({getattr(error, 'msg', error)})"
        return bad_file(name, cause, getattr(error, "lineno", None))
    return fields if isinstance(fields, dict) else bad_file(name, "not a JSON object with fields")


def sidecar_beside(path: str) -> Fields | InputError | None:
    """The fields of ``a.wav.json``, or else of ``a.json``, for the file ``a.wav``."""
    for name in filter(os.path.isfile, (f"{path}.json", f"{os.path.splitext(path)[0]}.json")):
        try:
            with open(name, "rb") as file:
                return read_sidecar(name, os.path.getsize(name), file.read)
        except OSError as error:
            return bad_file(name, error)
    return None


def _with_fields(sample: list[Member]) -> Iterator[Member]:
    """A sidecar that is named after one of the sample's recordings serves only that recording."""
    sidecars = {m.name[: -len(".json")]: m.fields for m in sample if m.fields is not None}
    names = {m.name: (m.name, os.path.splitext(m.name)[0]) for m in sample if m.content}
    taken = {name for pair in names.values() for name in pair} - {m.sample_key for m in sample}
    shared = [fields for name, fields in sidecars.items() if name not in taken]
    for member in sample:
        own = shared + [sidecars[name] for name in names.get(member.name, ()) if name in sidecars]
        fault = next((fields for fields in own if isinstance(fields, InputError)), None)
        merged = {k: v for fields in own if isinstance(fields, dict) for k, v in fields.items()}
        yield member._replace(fields=fault or merged)


def with_sidecars(members: Iterator[Member]) -> Iterator[Member]:
    """Gives each member the fields of its sample's sidecars.

    A sample's members are adjacent. They are held back until the sample ends, because a sidecar
    may come last.
    """
    sample: list[Member] = []
    try:
        for member in members:
            # The files in which macOS keeps attributes lie between a sample's members.
            is_aside = os.path.basename(member.name).startswith("._")
            if sample and not is_aside and (member.sample_key or "") != sample[0].sample_key:
                yield from _with_fields(sample)
                sample = []
            if is_aside:
                yield member
            else:
                sample.append(member)
    except InputError:
        yield from _with_fields(sample)
        raise
    yield from _with_fields(sample)


def only_stem(members: Iterator[Member], stem: str, archive: str) -> Iterator[Member]:
    """Leaves out the recordings of other stems or columns."""
    others, has_stem = set[str](), dict[object, bool]()
    for member in members:
        if member.content:
            sample = member.sample_key, member.row
            has_stem[sample] = has_stem.get(sample, False) or stem in member.stems
            others.update(member.stems[:1])
        if not member.content or stem in member.stems:
            yield member
        del member  # or its bytes would be held beside those of the next
    if has_stem and not any(has_stem.values()):
        raise bad_file(
            archive, f"no audio is called {stem}; there is {', '.join(sorted(others)[:9])}"
        )
    if lacking := sum(not found for found in has_stem.values()):
        warn_of(archive, f"passed over {lacking} of {len(has_stem)} samples, which have no {stem}")
