"""How far a small change of a song can fool the chord loss, for docs/neural-models.md.

usage: python -m scripts.benchmarks.chord_loss FOLDER [--decibels 14]

A change so far under the song's level is optimised towards the song's chords moved by a tritone.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchchord
from scripts.common.experiments import percent, table
from torchchord.chords.keys import moved_label
from torchchord.evaluation import score_song
from torchchord.training import ChordDataset, ChordLoss, frame_loss, frame_targets

RATE, STEPS, JUDGES = 11025, 150, ("neural", "pcr-gamma", "hmm")


def attacked(song: Tensor, loss_of: Callable[[Tensor], Tensor], decibels: float) -> Tensor:
    change = torch.randn_like(song, requires_grad=True)
    optimiser = torch.optim.Adam([change], 0.3)
    for _ in range(STEPS):
        heard = song + change * (song.norm() / change.norm() * 10 ** (-decibels / 20))
        optimiser.zero_grad()
        loss_of(heard).backward()
        optimiser.step()
    return heard.detach()


def measure(song: Tensor, truth: torchchord.Transcription, decibels: float) -> list[list[float]]:
    wanted = replace(truth, labels=[moved_label(label, 6, None) for label in truth.labels])
    model, ours = torchchord.recognizer(sample_rate=RATE).requires_grad_(False), ChordLoss(RATE)

    def plain(audio: Tensor) -> Tensor:
        out = model(audio)
        return frame_loss(out.scores, frame_targets(out, [wanted], model.labels))

    def row(audio: Tensor, chords: torchchord.Transcription) -> list[float]:
        heard = (torchchord.transcribe(audio[0], RATE, method=judge) for judge in JUDGES)
        right = [score_song(chords, own).metrics["majmin"] or 0.0 for own in heard]
        return [
            float(plain(audio)) if chords is wanted else np.nan,
            float(ours(audio, [chords])),
            *right,
        ]

    attacks = [attacked(song, f, decibels) for f in (plain, lambda audio: ours(audio, [wanted]))]
    return [row(song, truth), *(row(audio, wanted) for audio in (song, *attacks))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--decibels", type=float, default=14)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dataset = ChordDataset(arguments.folder, sample_rate=RATE, seconds=10)
    songs = (dataset[index] for index in range(min(6, len(dataset))))
    means = np.mean([measure(s.waveform[None], s.truth, arguments.decibels) for s in songs], 0)
    names = (
        "its own chords",
        "other chords",
        "changed against the network",
        "changed against ChordLoss",
    )
    rows = (
        [n, *(f"{v:.2f}" for v in r[:2]), *map(percent, r[2:])]
        for n, r in zip(names, means, strict=True)
    )
    table("Ten seconds of six songs", ["song", "network's loss", "ChordLoss", *JUDGES], rows)


if __name__ == "__main__":
    main()
