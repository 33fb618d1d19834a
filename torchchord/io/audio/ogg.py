"""Finding the links of a chained Ogg file, such as a recording of internet radio."""

from __future__ import annotations

import itertools
import os

from torchchord.io.sources import Encoded, open_bytes

_HEADER_BYTES = 27
_FIRST_PAGE = 2


def ogg_links(source: Encoded) -> tuple[list[tuple[int, int]], bool]:
    """The byte span of each link, and whether the file is cut off within a page.

    A file that is not Ogg, or that has a single link, has no spans.
    """
    starts, in_first_pages = [], False
    with open_bytes(source) as file:
        while len(header := file.read(_HEADER_BYTES)) == _HEADER_BYTES and header[:4] == b"OggS":
            # Streams that play together put their first pages side by side.
            if header[5] & _FIRST_PAGE and not in_first_pages:
                starts.append(file.tell() - _HEADER_BYTES)
            in_first_pages = bool(header[5] & _FIRST_PAGE)
            file.seek(sum(file.read(header[26])), os.SEEK_CUR)
        position, end = file.tell(), file.seek(0, os.SEEK_END)
    spans = list(itertools.pairwise([*starts, end])) if len(starts) > 1 else []
    return spans, position > end or header.startswith(b"OggS")
