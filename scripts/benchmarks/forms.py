"""What each faster form gains, from WAV files to labels. One that gains under 5 % should go.

usage: python -m scripts.benchmarks.forms FOLDER
"""

from __future__ import annotations

import argparse
import contextlib
import inspect
import statistics
import time
from pathlib import Path
from typing import Any
from unittest import mock

from scripts.common.experiments import table
from torchchord.corpus.jobs import Job
from torchchord.corpus.local import run_locally
from torchchord.features import notes
from torchchord.kernels import blocks, choice
from torchchord.model.building import ModelSettings
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Request, Settings
from torchchord.scoring.network import trunk
from torchchord.temporal import filters
from torchchord.temporal.hmm import recurrences

#: The method that uses each of numba's kernels most.
KERNELS = {
    "samples.mix_and_decimate": "pcr-gamma",
    "constant_q.constant_q": "pcr-gamma",
    "fourier.log_spectrogram": "template",
    "spectra.whitened": "template",
    "filters.window_medians": "ogf2",
    "chains.best_path": "prior-hmm",
    "chains.forward_pass": "hmm",
    "network.pitch_convolution": "neural",
    "fourier.mel_power": "neural --beats auto",
    "beats.best_beats": "neural --beats auto",
}


def cases() -> list[tuple[str, str, bool, Any]]:
    """A form's name, a method, whether numba is there, and a patch that takes the form away."""
    found = [
        (f"numba: {name}", method, True, mock.patch.object(choice, "_failed", {(name, "cpu")}))
        for name, method in KERNELS.items()
    ]
    for operator, method in (
        (notes.log_spectrum, "template"),
        (filters.window_medians, "ogf2"),
        (recurrences.best_path, "prior-hmm"),
        (recurrences.forward_pass, "hmm"),
    ):
        plain = mock.patch.object(operator, "in_torch", operator.reference)
        found.append((f"torch: {operator.reference.__name__}", method, False, plain))
    for module, function, method in (
        (notes, notes.smoothed, "template"),
        (trunk, trunk.pitch_convolution.reference, "neural"),
    ):
        name = function.__name__
        plain = mock.patch.object(module, name, inspect.unwrap(function))
        found.append((f"torch: {name}", method, False, plain))
    whole = mock.patch.object(blocks, "eager_on_cpu", lambda _: False)
    return [*found, ("in_blocks", "neural", True, whole)]


def seconds(engine: Engine, jobs: list[Job], patch: Any) -> float:
    with patch:
        start = time.process_time()
        list(run_locally(engine, jobs, 1))
        return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    jobs, rows = [Job(str(path)) for path in sorted(arguments.folder.glob("*.wav"))], []
    for name, method, numba, patch in cases():
        track = method.endswith("--beats auto")
        request = Request(boundaries="auto" if track else None, returns=False)
        model = ModelSettings(method.split()[0])
        engine = Engine(Settings(model, request, device="cpu", numba=numba))
        ratios = [
            seconds(engine, jobs, patch) / seconds(engine, jobs, contextlib.nullcontext())
            for _ in range(arguments.rounds + 1)
        ]
        rows.append([name, method, f"{statistics.median(ratios[1:]):.2f}"])
    table("CPU time without each form, over that with it", ["form", "method", "ratio"], rows)


if __name__ == "__main__":
    main()
