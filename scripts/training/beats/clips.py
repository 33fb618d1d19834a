"""Clips as the beat network sees them, made in shards that are kept on disk."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchchord
from scripts.training.audio.grid import Grid
from scripts.training.audio.scenes import Sources
from scripts.training.audio.score import RATE, pick
from scripts.training.beats.scenes import Scene
from scripts.training.loop import save_whole
from torchchord.features.onsets import OnsetBands, band_power
from torchchord.model.on_beats import chord_probabilities
from torchchord.music.beats.inputs import harmonic_changes
from torchchord.music.beats.network import METRES

#: The frames of a clip (30 s), and the most beats in it.
FRAMES, BEATS = 320, 160
#: By the first shard that has them. The later ones hold more of what is hardest to count.
KINDS: dict[int, dict[str, float]] = {
    0: {"band": 44, "alone": 33, "pianist": 11, "held_chords": 5, "drummer": 1, "no_beat": 6},
    28: {"ballad": 32, "comper": 38, "alone": 15, "band": 15},
    44: {"free_time": 3, "held_chords": 1},
}
_METHODS = {"neural": 6, "pcr-gamma": 1}
_CLIPS_PER_SHARD = 250


@torch.no_grad()
def heard(model: torchchord.Recognizer, samples: np.ndarray) -> tuple[Tensor, Tensor, float]:
    """(steps, bands) power, (steps, HARMONY), and the seconds of a step."""
    front_end = model.features
    lowered = front_end.lower(torch.from_numpy(samples).float()[None])
    onsets = OnsetBands(front_end.framing)(lowered.samples)
    frames = front_end.finish(dataclasses.replace(front_end.analyse(lowered), onsets=onsets))
    power, chords = band_power(frames), chord_probabilities(model.decode(frames), frames.hop)
    harmony = harmonic_changes(frames, chords, power.edges)
    return power.values[0].bfloat16(), harmony[0].half(), power.hop


def beat_table(
    times: np.ndarray, ends: np.ndarray, firsts: np.ndarray, metres: np.ndarray
) -> Tensor:
    """(BEATS, 4): each beat's start and end in steps, 1 if it starts a bar, and its metre's index.

    The last two are -1 where they are not known. Rows past the last beat lie far away.
    """
    table = np.full((BEATS, 4), 1e6)
    rows = np.column_stack([times, ends, firsts, metres])[:BEATS]
    table[: len(rows)] = rows
    return torch.from_numpy(table).float()


def _beats(grid: Grid | None, barred: bool, step: float) -> Tensor:
    if grid is None:
        return beat_table(*np.zeros((4, 0)))
    count = len(grid.times) - 1
    firsts = np.isin(np.arange(count), grid.bars) if barred else np.full(count, -1)
    metres = np.full(count, METRES.index(grid.metre))
    return beat_table(grid.times[:-1] / step, grid.times[1:] / step, firsts, metres)


def shard_path(work: Path, index: int) -> Path:
    return work / f"beats-{index}.pt"


def save_shard(path: Path, clips: list[tuple[Tensor, Tensor, Tensor]]) -> None:
    save_whole(path, [torch.stack(parts) for parts in zip(*clips, strict=True)])


def make_shard(sources: Sources, work: Path, index: int) -> None:
    models = {name: torchchord.recognizer(name, sample_rate=RATE) for name in _METHODS}
    kinds, clips = KINDS[max(first for first in KINDS if first <= index)], []
    for seed in range(index * _CLIPS_PER_SHARD, (index + 1) * _CLIPS_PER_SHARD):
        rng = np.random.default_rng([BEATS, seed])
        clip = getattr(
            Scene(sources, FRAMES, rng),
            pick(kinds, rng),
        )()
        power, harmony, step = heard(models[pick(_METHODS, rng)], clip.samples)
        beats = _beats(clip.grid, clip.barred, step)
        clips.append((power[: 4 * FRAMES], harmony[: 4 * FRAMES], beats))
    save_shard(shard_path(work, index), clips)
