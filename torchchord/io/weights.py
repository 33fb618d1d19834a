"""Weights files: a method's name, options, vocabulary and tensors."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.errors import bad_file
from torchchord.io.archive import archive_bytes, read_archive
from torchchord.io.atomic import write_whole
from torchchord.io.text import StrPath


@dataclass(frozen=True)
class Weights:
    path: StrPath
    method: str
    options: dict[str, Any]
    labels: list[str]
    tensors: dict[str, Tensor]

    def load_into(self, model: nn.Module) -> None:
        """Every stored tensor must find its place. What was not stored keeps its default."""
        own = model.state_dict()
        for name, tensor in self.tensors.items():
            if name not in own or own[name].shape != tensor.shape:
                cause = "does not fit these options, this vocabulary or this sample rate"
                raise bad_file(self.path, f"{name} {cause}")
        model.load_state_dict(self.tensors, strict=False)


def read_weights(path: StrPath) -> Weights:
    arrays = read_archive(path, "weights", "recipe")
    try:
        recipe = json.loads(str(arrays.pop("recipe")))
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
        weights = Weights(
            path, recipe["method"], dict(recipe["options"]), list(recipe["labels"]), tensors
        )
    except (ValueError, TypeError, KeyError):
        raise bad_file(path, "a damaged weights file") from None
    for name, tensor in tensors.items():
        if tensor.isnan().any() or tensor.isposinf().any():
            raise bad_file(path, f"{name} holds values that are not finite")
    return weights


def write_weights(path: StrPath, method: str, options: dict[str, Any], model: nn.Module) -> None:
    recipe = {"method": method, "options": options, "labels": model.labels}
    arrays = {name: value.float().numpy(force=True) for name, value in model.state_dict().items()}
    write_whole(path, archive_bytes("weights", arrays | {"recipe": np.array(json.dumps(recipe))}))
