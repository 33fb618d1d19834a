"""Splitting the inputs into shards, as for a cluster's job array. The split depends only on ids."""

from __future__ import annotations

import hashlib
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple


class Shard(NamedTuple):
    """One shard: ``number`` is its index from 0, and ``of`` is the number of shards."""

    number: int = 0
    of: int = 1


def _canonical(id: str) -> bytes:
    """A Mac may list a name's accents in another form."""
    return unicodedata.normalize("NFC", id).encode(errors="surrogatepass")


def holds_file(shard: Shard, id: str) -> bool:
    """A hash of the id decides, so that a file keeps its shard when others come and go."""
    if shard.of == 1:
        return True
    digest = hashlib.blake2b(_canonical(id), digest_size=8).digest()
    return int.from_bytes(digest) % shard.of == shard.number


def parts_of_archives(shard: Shard, ids: Sequence[str]) -> dict[str, Shard]:
    """The archives that a shard reads, each with the part of its members that it takes.

    Archives are dealt out whole, since a hash would give one job three and another none. If there
    are fewer archives than jobs, several jobs share each archive.
    """
    ranked = sorted(ids, key=lambda id: (_canonical(id), id))
    if not ranked or len(ranked) >= shard.of:
        return dict.fromkeys(ranked[shard.number :: shard.of], Shard())
    turn, rank = divmod(shard.number, len(ranked))
    return {ranked[rank]: Shard(turn, len(range(rank, shard.of, len(ranked))))}
