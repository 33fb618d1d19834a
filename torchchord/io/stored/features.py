"""Features or scores on disk, with their times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch

from torchchord.core.errors import bad_file
from torchchord.core.frames import Frames, Unit
from torchchord.io.paths import StrPath
from torchchord.io.stored.archive import archive_bytes, read_archive


def features_bytes(frames: Frames, row: int, columns: Sequence[str]) -> bytes:
    """One song of a batch on the CPU."""
    length = int(frames.lengths[row])
    arrays = {
        "values": frames.values[row, :length].numpy(),
        "edges": frames.edges[row, : length + 1].numpy(),
    }
    about = {"columns": np.array(columns), "hop": frames.hop, "unit": frames.unit}
    return archive_bytes("features", arrays | about)


def read_features(path: StrPath) -> Frames:
    """A file from ``torchchord features``, as a batch of one."""
    arrays = read_archive(path, "features", "values", "edges", "hop", "unit")
    shapes = [arrays[name].shape for name in ("values", "edges", "hop")]
    numbers = all(arrays[name].dtype.kind in "fi" for name in ("values", "edges", "hop"))
    if not numbers or len(shapes[0]) != 2 or shapes[1:] != [(shapes[0][0] + 1,), ()]:
        raise bad_file(path, "a damaged features file: its values and times do not match")
    values, edges = (torch.from_numpy(arrays[name])[None] for name in ("values", "edges"))
    unit = cast(Unit, str(arrays["unit"]))
    return Frames(values, torch.tensor([values.shape[1]]), edges, float(arrays["hop"]), unit)
