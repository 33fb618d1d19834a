"""Time and peak memory of a forward and backward pass, beside torchaudio and nnAudio.

usage: python -m scripts.benchmarks.training [--device cuda]
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from nnAudio.features import CQT1992v2, CQT2010v2
from torch import Tensor, nn
from torchaudio.transforms import Resample

import torchchord
from scripts.common.experiments import table
from torchchord.chords import chord_templates
from torchchord.cli.benchmark.timing import throughput
from torchchord.features import CQT, CQTChroma, Values
from torchchord.runtime.allocator import keep_freed_memory

CLIPS, SECONDS, RATE = 16, 30, 44100
#: What the gradient is of, by whether the kernels learn.
TARGETS = {True: "the CQT kernels", False: "the waveform"}


class PlainChroma(nn.Module):
    """Resample, CQT and fold: less than ``CQTChroma`` does, which also finds the tuning."""

    def __init__(self, trainable: bool) -> None:
        super().__init__()
        self.resample = Resample(8, 1)
        self.cqt = CQT1992v2(
            RATE / 8, 512, 73.42, None, 108, 36, trainable=trainable, verbose=False
        )

    def forward(self, waveforms: Tensor) -> Tensor:
        return self.cqt(self.resample(waveforms))[:, ::3].unflatten(1, (3, 12)).sum(1)


class Plain(PlainChroma):
    """Adds templates and a moving average. pcr-gamma also runs EM and finds keys."""

    def __init__(self, trainable: bool) -> None:
        super().__init__(trainable)
        self.register_buffer("templates", chord_templates())

    def forward(self, waveforms: Tensor) -> Tensor:
        chroma = super().forward(waveforms)
        fit = self.templates @ (chroma / chroma.sum(1, keepdim=True))
        return nn.functional.avg_pool1d(fit, 15, 1, 7).mT.log_softmax(2)


class Scores(nn.Module):
    def forward(self, out: torchchord.Recognition) -> Tensor | None:
        return out.scores


def rivals(subject: str, kernels: bool) -> tuple[nn.Module, nn.Module]:
    """Our module and the plain one. Each takes waveforms to a tensor."""
    trainable = ["kernels"] * kernels
    if subject == "CQTChroma":
        return nn.Sequential(CQTChroma(RATE, trainable=trainable), Values()), PlainChroma(kernels)
    ours = torchchord.recognizer(subject, sample_rate=RATE, trainable=trainable)
    return nn.Sequential(ours, Scores()), Plain(kernels)


def peak_megabytes(work: Callable[[], None], device: torch.device) -> float:
    """The most tensor memory held at once, apart from the input."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    events = [e for e in profile.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events)) / 2**20


def one_pass(model: nn.Module, waveforms: Tensor) -> None:
    model(waveforms)[..., 0].mean().backward()
    waveforms.grad = None
    model.zero_grad()


def seconds(model: nn.Module, waveforms: Tensor) -> float:
    return 1 / throughput(lambda: one_pass(model, waveforms), 1, waveforms.device, 7)["median"]


def beside_plain(device: torch.device, clips: int, length: int) -> Iterator[dict[str, Any]]:
    """A row for each module and target of the gradient, on so many clips of ``length`` seconds."""
    for subject, kernels in itertools.product(("CQTChroma", "pcr-gamma"), TARGETS):
        waveforms = torch.randn(clips, length * RATE, device=device, requires_grad=not kernels)
        models = [model.to(device) for model in rivals(subject, kernels)]
        small, large = (peak_megabytes(partial(one_pass, m, waveforms), device) for m in models)
        fast, slow = (seconds(model, waveforms) for model in models)
        row = {"module": subject, "gradient of": TARGETS[kernels], "clips": clips}
        row |= {"ours, ms": round(1000 * fast, 1), "plain, ms": round(1000 * slow, 1)}
        row |= {"times as fast": round(slow / fast, 1)}
        # A recogniser uploads constants as it finds the key, which a CUDA graph cannot record.
        if device.type == "cuda" and subject == "CQTChroma":
            graphed = [torch.cuda.make_graphed_callables(model, (waveforms,)) for model in models]
            fast, slow = (seconds(model, waveforms) for model in graphed)
            row |= {"ours as a CUDA graph, ms": round(1000 * fast, 1)}
            row |= {"both as graphs, times as fast": round(slow / fast, 1)}
        yield row | {"ours, MB": round(small), "plain, MB": round(large)}


def cqt_beside_nnaudio(device: torch.device) -> None:
    """Seven octaves from C1 with 36 bins each, and a hop of 512 samples."""
    rows, rate = [], 22050
    for kernels, target in TARGETS.items():
        waveforms = torch.randn(4, 10 * rate, device=device, requires_grad=not kernels)
        ours = CQT(rate, bins_per_octave=36, hop=512 / rate, trainable=kernels)
        sizes = {"n_bins": 252, "bins_per_octave": 36, "trainable": kernels, "verbose": False}
        models = [nn.Sequential(ours, Values())]
        models += [kind(rate, 512, 32.703, **sizes) for kind in (CQT2010v2, CQT1992v2)]
        times = [seconds(model.to(device), waveforms) for model in models]
        ratio = f"{min(times[1:]) / times[0]:.1f}"
        rows.append([target, *(f"{1000 * time:.0f}" for time in times), ratio])
    header = ["gradient of", "ours, ms", "CQT2010v2", "CQT1992v2", "times the faster"]
    table(f"A CQT of 252 bins, of 4 clips of 10 s on {device}", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    keep_freed_memory()
    rows = list(beside_plain(device, CLIPS, SECONDS))
    table(f"{CLIPS} clips of {SECONDS} s", list(rows[0]), [list(row.values()) for row in rows])
    cqt_beside_nnaudio(device)


if __name__ == "__main__":
    main()
