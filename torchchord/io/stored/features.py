"""One song's ``Frames`` as a file, with an array for each field that is set."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from torchchord.core.errors import UsageError, bad_file
from torchchord.io.atomic import write_whole
from torchchord.io.paths import StrPath
from torchchord.io.stored.archive import archive_bytes, read_archive

if TYPE_CHECKING:
    from torchchord.core.frames import Frames


def stored_arrays(frames: Frames) -> dict[str, Any]:
    """The arrays of the file for a batch of one song."""
    from torchchord.core.tensors import widen, with_tensors

    song = frames[0, : int(frames.lengths[0])]
    fields = vars(with_tensors(song, lambda tensor: widen(tensor[0]).numpy(force=True)))
    return {name: v for name, v in fields.items() if v is not None and name != "lengths"}


def write_features(frames: Frames, path: StrPath) -> None:
    """Write a batch of one song for :func:`read_features`, whole or not at all."""
    if (count := len(frames.lengths)) != 1:
        raise UsageError(f"{path} can hold one song, not {count}; write each frames[index] alone")
    write_whole(path, archive_bytes("features", stored_arrays(frames)))


def read_features(path: StrPath) -> Frames:
    """Read a file from ``torchchord features`` or :func:`write_features`, as a batch of one."""
    import torch

    from torchchord.core.frames import PER_FRAME, Frames

    arrays = read_archive(path, "features", "values", "edges", "hop", "unit")
    time = arrays["edges"].size - 1
    axes = PER_FRAME | {"edges": 1, "tuning": 0, "hop": 0, "bins_per_octave": 0}
    fields: dict[str, Any] = {name: arrays[name] for name in axes if name in arrays}
    for name, array in fields.items():
        has_time = name not in PER_FRAME or array.shape[:1] == (time,)
        if array.dtype.kind not in "fib" or array.ndim != axes[name] or not has_time:
            raise bad_file(path, f"a damaged features file: its {name} and times do not match")
    hop, bins = float(fields.pop("hop")), fields.pop("bins_per_octave", None)
    fields = {name: torch.from_numpy(array)[None] for name, array in fields.items()}
    fields["unit"] = str(arrays["unit"])
    bins = _bins_per_octave(np.ravel(arrays.get("columns", ()))) if bins is None else int(bins)
    return Frames(lengths=torch.tensor([time]), hop=hop, bins_per_octave=bins, **fields)


def check_made_by(path: StrPath, front_end: str) -> None:
    """Raise if the file says that a class other than ``front_end`` made its values."""
    made_by = str(read_archive(path, "features").get("made_by", front_end))
    if made_by != front_end:
        cause = f"it holds the output of {made_by}, but this method reads that of {front_end}"
        raise bad_file(path, f"{cause}; run features with the same method and no --kind")


def _bins_per_octave(columns: Iterable[object]) -> int | None:
    """Version 1 shows its pitch axis only in the columns' names: notes from A0, or Hz."""
    names = list(map(str, columns))
    if names[:1] == ["A0"]:
        return 12
    hertz = [float(name[:-3]) for name in names if re.fullmatch(r"\d+\.\d+ Hz", name)]
    if len(hertz) < 2 or not 0 < hertz[0] < hertz[-1]:
        return None
    return round((len(hertz) - 1) / math.log2(hertz[-1] / hertz[0]))
