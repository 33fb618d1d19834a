"""Folders of recordings, or of chroma, that come with their labels."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from torchchord.core.errors import bad_file
from torchchord.io.folders import Tree, partners, raise_error
from torchchord.io.inputs import Input, find_inputs
from torchchord.io.kinds import LABEL_SUFFIXES
from torchchord.io.paths import StrPath


class Labelled(NamedTuple):
    input: Input
    labels: Path


def find_labelled(
    folder: StrPath, labels: StrPath | None, source: str
) -> tuple[list[Labelled], list[Input]]:
    """Returns the inputs with a label file beside them or under ``labels``, and the rest."""
    if not os.path.isdir(folder):
        raise bad_file(folder, "not a folder")
    inputs = find_inputs([os.fspath(folder)], source, raise_error)
    tree = Tree(labels or folder, LABEL_SUFFIXES, without={item.path for item in inputs})
    pairs = list(zip(inputs, partners([item.relative for item in inputs], tree), strict=True))
    found = [Labelled(item, path) for item, path in pairs if path]
    if not found:
        raise bad_file(
            labels or folder, "no label file has the name of an input, as in a.wav, a.lab"
        )
    return found, [item for item, path in pairs if not path]
