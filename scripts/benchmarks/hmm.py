"""HMM inference: Viterbi beside librosa's, kernels beside the plain path, and that path's forms.

usage: python -m scripts.benchmarks.hmm
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from unittest import mock

import librosa
import torch

from scripts.common.experiments import table
from torchchord.cli.benchmark.timing import throughput
from torchchord.kernels import scan
from torchchord.runtime.allocator import keep_freed_memory
from torchchord.temporal import StayOrSwitch, forward_backward, uniform_transitions, viterbi
from torchchord.training import sequence_loss

FRAMES, STATES = 2584, 25
DENSE = uniform_transitions(STATES, stay=0.95)
STICKY = StayOrSwitch(DENSE[0, 0], DENSE[0, 1])


def songs_per_second(work: Callable[[], object], songs: int) -> float:
    return throughput(work, songs, torch.device("cpu"), 5)["per_cpu_second"]


def blocked_gain(work: Callable[[], object]) -> str:
    speeds = []
    for limit in (1 << 60, 0):
        with mock.patch.dict(scan.CPU_BLOCKED_VALUES, {True: limit, False: limit}):
            speeds.append(songs_per_second(work, 1))
    return f"{speeds[0] / speeds[1]:.2f}"


def kernel_gain(songs: int, frames: int, transitions: torch.Tensor | StayOrSwitch) -> str:
    scores = (3 * torch.randn(songs, frames, STATES)).requires_grad_()
    targets = torch.randint(STATES, (songs, frames))
    speeds = []
    for setting in ("on", "off"):
        with mock.patch.dict(os.environ, TORCHCHORD_KERNELS=setting):
            speeds.append(
                songs_per_second(lambda: sequence_loss(scores, targets, transitions).backward(), 1)
            )
    return f"{speeds[0] / speeds[1]:.1f}"


def main() -> None:
    os.environ["TORCHCHORD_KERNELS"] = "on"
    torch.set_num_threads(1)
    keep_freed_memory()
    scores = (3 * torch.randn(64, FRAMES, STATES)).log_softmax(2)
    matrix, columns = (
        DENSE.double().softmax(1).numpy(),
        scores.double().exp().mT.contiguous().numpy(),
    )
    base = songs_per_second(
        lambda: [librosa.sequence.viterbi(song, matrix) for song in columns], 64
    )
    rows = [
        [
            name,
            f"{songs_per_second(functools.partial(viterbi, scores, transitions), 64) / base:.1f}",
        ]
        for name, transitions in (("any matrix", DENSE), ("stay or switch", STICKY))
    ]
    table("Viterbi on 64 four-minute songs, 25 states", ["transitions", "times librosa"], rows)
    table(
        "Speed of sequence_loss, forward and backward, with kernels over without",
        ["songs", "frames", "any matrix", "stay or switch"],
        (
            [*shape, kernel_gain(*shape, DENSE), kernel_gain(*shape, STICKY)]
            for shape in ((8, 323), (64, 323), (16, FRAMES))
        ),
    )
    os.environ["TORCHCHORD_KERNELS"] = "off"
    cases = [("dense", DENSE, 1), *(("sticky", STICKY, songs) for songs in (1, 4, 8, 16, 64))]
    gains = (
        [name, songs]
        + [
            blocked_gain(functools.partial(f, scores[:songs], t))
            for f in (viterbi, forward_backward)
        ]
        for name, t, songs in cases
    )
    table(
        "Speed of the blocked form over frame by frame",
        ["", "songs", "Viterbi", "marginals"],
        gains,
    )


if __name__ == "__main__":
    main()
