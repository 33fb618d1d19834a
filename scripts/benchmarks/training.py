"""Time and peak memory of a forward and backward pass, beside a plain torchaudio and nnAudio one.

usage: python -m scripts.benchmarks.training [--device cuda]
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable

import torch
from nnAudio.features import CQT1992v2
from torch import Tensor, nn
from torchaudio.transforms import Resample

import torchchord
from scripts.common.experiments import table
from torchchord.bench.timing import throughput
from torchchord.chords import chord_templates
from torchchord.engine.allocator import keep_freed_memory

CLIPS, SECONDS, RATE = 16, 30, 44100


class Plain(nn.Module):
    """Resample, CQT, fold, templates, moving average: less than pcr-gamma does."""

    def __init__(self, trainable: bool) -> None:
        super().__init__()
        self.resample = Resample(8, 1)
        self.cqt = CQT1992v2(
            RATE / 8, 512, 73.42, None, 108, 36, trainable=trainable, verbose=False
        )
        self.register_buffer("templates", chord_templates())

    def forward(self, waveforms: Tensor) -> Tensor:
        chroma = self.cqt(self.resample(waveforms))[:, ::3].unflatten(1, (3, 12)).sum(1)
        fit = self.templates @ (chroma / chroma.sum(1, keepdim=True))
        return nn.functional.avg_pool1d(fit, 15, 1, 7).mT.log_softmax(2)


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


def measure(model: nn.Module, waveforms: Tensor) -> tuple[float, float]:
    def work() -> None:
        out = model(waveforms)
        getattr(out, "scores", out)[..., 0].mean().backward()
        waveforms.grad = None
        model.zero_grad()

    speed = throughput(work, 1, waveforms.device, 7)["median"]
    return 1 / speed, peak_megabytes(work, waveforms.device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    device, rows = parser.parse_args().device, []
    torch.set_num_threads(1)
    keep_freed_memory()
    for kernels in (True, False):
        waveforms = torch.randn(CLIPS, SECONDS * RATE, device=device, requires_grad=not kernels)
        ours = torchchord.recognizer("pcr-gamma", trainable=["kernels"] * kernels)
        (fast, small), (slow, large) = (
            measure(m.to(device), waveforms) for m in (ours, Plain(kernels))
        )
        target = "the CQT kernels" if kernels else "the waveform"
        rows.append(
            [
                target,
                f"{fast:.2f}",
                f"{slow:.2f}",
                f"{slow / fast:.1f}",
                f"{small:.0f}",
                f"{large:.0f}",
            ]
        )
    header = ["gradient of", "ours, s", "plain, s", "times as fast", "ours, MB", "plain, MB"]
    table(f"{CLIPS} clips of {SECONDS} s on {device}", header, rows)


if __name__ == "__main__":
    main()
