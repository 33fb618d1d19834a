"""What a stored result was made from, and whether a resumed run may keep it."""

from __future__ import annotations

from typing import NamedTuple

from torchchord.core.errors import UsageError, bad_file


class Provenance(NamedTuple):
    """A table has a column for each field. Rows of format version 1 have only the first two."""

    method: str
    #: JSON with the settings that differ from the defaults.
    options: str
    #: A hash of each file of weights, with spaces between.
    weights: str | None = None
    #: The recording's fingerprint. If a file of beats or segments was used, a space and that
    #: file's fingerprint follow.
    fingerprint: str | None = None
    #: A hash of the recording's path, followed in the same way by a hash of the path of the beats
    #: or segments. Standard input has no path, and gets ``-``.
    location: str | None = None
    #: Whether a part of the recording is missing from the result, so that it is to be done again.
    incomplete: bool = False


def check_same_settings(earlier: Provenance, now: Provenance, output: str) -> None:
    before, after = (f"{run.method} {run.options}" for run in (earlier, now))
    if before == after and earlier.weights not in (None, now.weights):
        before, after = f"the weights {earlier.weights}", f"{now.weights}"
    if before != after:
        raise UsageError(f"{output} was made with other settings: {before}, not {after}")


def is_current(earlier: Provenance, now: Provenance, source: str, output: str) -> bool:
    """Whether the ``earlier`` result in ``output`` still stands for the recording ``source``.

    Raises:
        InputError: if the result belongs to another recording.
        UsageError: if the result was made with the beats or segments of another folder.
    """
    same_content = _matches(earlier.fingerprint, now.fingerprint)
    same_place = _matches(earlier.location, now.location)
    if not (same_content[0] or same_place[0]):
        cause = (
            f"its id is taken in {output} by a recording with other content and another path. "
            "If these are two recordings, give a --root that contains both. If this one replaces "
            "the other, leave out --skip-existing"
        )
        raise bad_file(source, cause)
    if not (same_content[-1] or same_place[-1]):
        raise UsageError(f"{output} was made with other settings: other beats or segments")
    return all(same_content) and not earlier.incomplete


def _matches(earlier: str | None, now: str | None) -> list[bool]:
    pairs = zip((earlier or "-").split(), (now or "-").split(), strict=False)
    return [before == after != "-" for before, after in pairs]
