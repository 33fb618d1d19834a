"""``torchchord bench --verify``: compares every device and kernel with the plain CPU code."""

from __future__ import annotations

import functools
import math
import os
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchchord.cli.benchmark.feed import raise_failures
from torchchord.cli.benchmark.material import RATE, encode, write_generated
from torchchord.cli.benchmark.verify_kernels import kernel_deviations, relative_error
from torchchord.cli.synthesis.band import demo_piece
from torchchord.core.errors import first_line
from torchchord.corpus.jobs import Job
from torchchord.corpus.local import run_locally
from torchchord.kernels.choice import using_numba
from torchchord.model.building import recognizer
from torchchord.model.methods import DEFAULT_METHOD
from torchchord.runtime.devices import using
from torchchord.runtime.engine import Engine
from torchchord.runtime.settings import Request, Settings
from torchchord.runtime.threads import torch_threads

#: The most that each kind of result may deviate. They leave room for TF32, and for ties.
TOLERANCES = {"scores": 0.01, "paths": 0.02, "gradients": 0.1, "kernel": 1e-3, "feed": 0.02}
#: The lengths of the songs in the batch, and of the files in the corpus.
_SECONDS = (12.0, 7.3, 0.5)
_CPU = torch.device("cpu")


class Check(NamedTuple):
    device: str
    #: A method or a kernel.
    subject: str
    #: One of ``TOLERANCES``.
    kind: str
    #: None if it ended in an error, or gave no number.
    deviation: float | None
    error: str | None = None
    traceback: str | None = None

    @property
    def passed(self) -> bool:
        return self.deviation is not None and self.deviation <= TOLERANCES[self.kind]


def _check(device: torch.device, subject: str, kind: str, measure: Callable[[], float]) -> Check:
    """Run one check. Falling back to a slower path fails it, even if the result is right."""
    try:
        with warnings.catch_warnings(), using(device), torch_threads(1):
            warnings.filterwarnings("error", category=RuntimeWarning, module="torchchord")
            deviation = measure()
    except Exception as error:
        return Check(str(device), subject, kind, None, first_line(error), traceback.format_exc())
    if not math.isfinite(deviation):
        return Check(str(device), subject, kind, None, "the result is not finite")
    return Check(str(device), subject, kind, deviation)


class _Trial:
    """One method on a ragged batch of the demo piece."""

    def __init__(self, method: str, piece: Tensor) -> None:
        self._method, self._lengths = method, [round(RATE * seconds) for seconds in _SECONDS]
        shifted = [piece.roll(-3 * RATE * row) for row in range(len(_SECONDS))]
        self._waveforms = torch.stack(shifted)[:, : self._lengths[0]]
        self._results = functools.cache(self._run)

    def _run(self, device: torch.device, plain: bool, learning: bool) -> list[Tensor]:
        model = recognizer(self._method, sample_rate=RATE, trainable=learning).to(device)
        waveforms = self._waveforms.to(device, copy=True).requires_grad_(learning)
        with using_numba(not plain):
            with torch.set_grad_enabled(learning):
                out = model(waveforms, self._lengths)
            assert out.scores is not None
            if not learning:
                return [out.scores.exp().cpu(), out.path.cpu()]
            loss = (out.scores.exp().square().sum(2) * (out.path >= 0)).sum()
            gradients = torch.autograd.grad(loss, [waveforms, *model.parameters()])
        return [gradients[0].cpu(), torch.cat([part.flatten().cpu() for part in gradients[1:]])]

    def deviation(self, device: torch.device, kind: str) -> float:
        """Total variation for scores, share of differing frames for paths, else relative error."""
        learning = kind == "gradients"
        found = self._results(device, False, learning)
        expected = self._results(_CPU, True, learning)
        if learning:
            return relative_error(found, expected)
        real = expected[1] >= 0
        if kind == "paths":
            return float((found[1] != expected[1]).sum() / real.sum())
        return float((found[0] - expected[0]).abs().sum(2)[real].mean() / 2)


def _corpus(folder: str) -> list[Job]:
    paths = write_generated(folder, _SECONDS)
    encode(paths[0], compressed := os.path.join(folder, "song.mp3"))
    return [*map(Job, [*paths, compressed])]


def _labels(engine: Engine, jobs: Sequence[Job], workers: int) -> np.ndarray:
    """The files' labels every 50 ms, end to end."""
    outcomes, labels = sorted(run_locally(engine, jobs, workers)), []
    raise_failures(outcomes)
    for outcome in outcomes:
        _, ends, names = np.array((outcome.data or b"").split()).reshape(-1, 3).T
        times = np.arange(0.025, outcome.seconds, 0.05)
        labels.append(names[np.searchsorted(ends[:-1].astype(float), times)])
    return np.concatenate(labels)


def _feed_deviation(device: torch.device, jobs: Sequence[Job], track: bool) -> float:
    """The share of time in which two workers and padded batches give other labels."""
    request = Request(boundaries="auto" if track else None, returns=False)
    plain = Engine(Settings(request=request, device="cpu", numba=False))
    plain.reader = replace(plain.reader, low_band=False)
    expected = _labels(plain, jobs, 1)
    engine = Engine(Settings(request=request, device=str(device)), few_shapes=True)
    return float(np.mean(_labels(engine, jobs, 2) != expected))


def verify(devices: Sequence[torch.device], methods: Sequence[str]) -> Iterator[Check]:
    """Run the checks, and yield each as soon as it is done."""
    piece = torch.from_numpy(demo_piece(RATE)[0]).float()
    trials = {method: _Trial(method, piece) for method in methods}
    with tempfile.TemporaryDirectory() as folder:
        jobs = _corpus(folder)
        for device in devices:
            with kernel_deviations(mp3=jobs[-1].source) as deviations:
                for method, trial in trials.items():
                    for kind in ("scores", "paths", "gradients"):
                        measure = functools.partial(trial.deviation, device, kind)
                        yield _check(device, method, kind, measure)
                for track in (False, True):
                    measure = functools.partial(_feed_deviation, device, jobs, track)
                    yield _check(device, DEFAULT_METHOD + " on beats" * track, "feed", measure)
            for name, deviation in deviations.items():
                yield _check(device, name, "kernel", deviation)


def as_row(check: Check) -> dict[str, Any]:
    return check._asdict() | {"tolerance": TOLERANCES[check.kind], "passed": check.passed}
