"""Weights files: a method's name, options, vocabulary and tensors."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchchord.core.errors import bad_file
from torchchord.io.atomic import write_whole
from torchchord.io.paths import StrPath
from torchchord.io.stored.archive import archive_bytes, read_archive


@dataclass(frozen=True)
class Weights:
    method: str
    options: dict[str, Any]
    labels: list[str]
    arrays: dict[str, np.ndarray]


def read_weights(path: StrPath) -> Weights:
    arrays = read_archive(path, "weights", "recipe")
    try:
        recipe = json.loads(str(arrays.pop("recipe")))
        weights = Weights(recipe["method"], dict(recipe["options"]), list(recipe["labels"]), arrays)
        broken = [name for name, a in arrays.items() if (np.isnan(a) | np.isposinf(a)).any()]
    except (ValueError, TypeError, KeyError):
        raise bad_file(path, "a damaged weights file") from None
    if broken:
        raise bad_file(path, f"{broken[0]} holds values that are not finite")
    return weights


def write_weights(path: StrPath, weights: Weights) -> None:
    recipe = {"method": weights.method, "options": weights.options, "labels": weights.labels}
    arrays = weights.arrays | {"recipe": np.array(json.dumps(recipe))}
    write_whole(path, archive_bytes("weights", arrays))
