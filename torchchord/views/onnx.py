"""A recogniser as an ONNX file, for programs without torch."""

from __future__ import annotations

import contextlib
import json
import logging
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

import torchchord
from torchchord.core.errors import UsageError, missing_extra
from torchchord.core.steps import Wanted
from torchchord.features.nnls import BeatChroma
from torchchord.model.recognizer import Recognizer, score, smooth
from torchchord.runtime.batches import front_end_of
from torchchord.temporal.hmm.model import HMM

#: The oldest opset that the exporter writes, so that older runtimes can load the file.
_OPSET = 18


class _FrameScores(nn.Module):
    """From waveforms to ``Recognition.scores`` and ``lengths``, without the path."""

    def __init__(self, model: Recognizer) -> None:
        super().__init__()
        self.model = model

    def forward(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor | None, Tensor]:
        wanted = Wanted(path=False, scores=True)
        scored, _ = score(self.model, self.model.features(waveforms, lengths), None, wanted)
        return smooth(self.model.temporal, scored, wanted).scores, scored.lengths


def _has_recurrence(step: nn.Module) -> bool:
    return isinstance(step, BeatChroma) or (isinstance(step, HMM) and step.marginals)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence the exporter's own warnings, such as that torchvision is not installed."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def onnx_bytes(model: Recognizer) -> bytes:
    """The ONNX file of a model from ``recognizer``. It takes any batch size and length."""
    assert model.recipe is not None
    name, front_end = model.recipe[0], front_end_of(model)
    if any(map(_has_recurrence, model.modules())):
        raise UsageError(
            f"the scores of this {name} need a recurrence, which cannot be written as ONNX; "
            "take a template method, or the default with the shipped transitions"
        )
    try:
        from onnxscript import optimizer
    except ImportError:
        raise missing_extra("onnxscript", "export") from None
    size = 5 * front_end.sample_rate
    batch, samples = torch.export.Dim("batch"), torch.export.Dim("samples", min=size // 10)
    with _quietly():
        program = torch.onnx.export(
            _FrameScores(model).eval(),
            (torch.zeros(3, size), torch.full((3,), size)),
            output_names=["scores", "frames"],
            opset_version=_OPSET,
            dynamic_shapes=({0: batch, 1: samples}, {0: batch}),
            # The optimiser would round to 0 the tiny constants that keep divisions finite.
            optimize=False,
            verbose=False,
        )
        assert program is not None
        optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # tracebacks, with the paths of this machine
    about = {"method": name, "labels": json.dumps(model.labels), "hop": front_end.hop}
    about |= {"sample_rate": front_end.sample_rate, "torchchord": torchchord.__version__}
    program.model.metadata_props.update({key: str(value) for key, value in about.items()})
    return program.model_proto.SerializeToString()
