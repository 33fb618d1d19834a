"""What the readers of archives give."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torchchord.core import limits
from torchchord.core.errors import InputError, bad_file

#: A member's bytes; or a picklable call that reads them, so that a worker can do that itself; or
#: the path of the file that it stands for.
Content = bytes | Callable[[], bytes] | str


class Member(NamedTuple):
    name: str
    #: Members of one group are cheapest to read together.
    group: int
    #: To be called before the next member is asked for, if at all. Its ``InputError`` is about this
    #: member alone, and so it is returned.
    content: Callable[[], Content | InputError]


def too_large(name: str, size: int) -> InputError | None:
    """A member is held in memory while it is decoded."""
    if size <= limits.MAX_MEMBER_BYTES:
        return None
    most = limits.MAX_MEMBER_BYTES >> 20
    return bad_file(name, f"its {size >> 20} MB are over the limit of {most} MB for a member")


def is_bomb(size: int, packed: int) -> bool:
    """Whether so few bytes inflate to so many that even passing over them is refused."""
    return size > max(limits.MAX_MEMBER_BYTES, limits.MAX_INFLATION * packed)
