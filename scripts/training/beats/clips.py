"""Clips as the beat network sees them, made in shards that are kept on disk."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchchord
from scripts.training.audio.grid import Grid
from scripts.training.audio.scenes import Sources
from scripts.training.audio.score import RATE, pick
from scripts.training.beats.scenes import Scene
from scripts.training.chords.clips import Shard
from scripts.training.loop import save_whole
from torchchord import Wanted
from torchchord.features.onsets import band_power
from torchchord.model.recognizer import chords_for_beats, score
from torchchord.music.beats.inputs import harmonic_changes
from torchchord.music.beats.network import METRES

#: The most beats in a clip.
BEATS = 160
#: The chances of the methods whose chords the network hears. The templates serve all the others.
_METHODS = {"neural": 6, "pcr-gamma": 1}


def with_onsets(method: str = "neural") -> torchchord.Recognizer:
    """A recogniser whose frames have onsets. It needs no trained beat network."""
    model = torchchord.recognizer(method, sample_rate=RATE)
    model.features.with_onsets = True
    return model


@torch.no_grad()
def heard(model: torchchord.Recognizer, samples: np.ndarray) -> tuple[Tensor, Tensor, float]:
    """(steps, bands) power, (steps, HARMONY), and the seconds of a step."""
    frames = model.features(torch.from_numpy(samples).float()[None], wanted=Wanted(fixed_hop=True))
    triads = chords_for_beats(model, frames, score(model, frames, None, Wanted())[0])
    power = band_power(frames)
    harmony = harmonic_changes(frames, triads, power.edges)
    return power.values[0].bfloat16(), harmony[0].half(), power.hop


def beat_table(
    times: np.ndarray, ends: np.ndarray, firsts: np.ndarray, metres: np.ndarray
) -> Tensor:
    """(BEATS, 4): each beat's start and end in steps, 1 if it starts a bar, and its metre's index.

    The third value is -1 where the bars are not known. Rows past the last beat lie far away.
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


def save_shard(path: Path, clips: list[tuple[Tensor, Tensor, Tensor]]) -> None:
    save_whole(path, [torch.stack(parts) for parts in zip(*clips, strict=True)])


def make_shard(sources: Sources, shard: Shard, work: Path) -> None:
    models, clips = {method: with_onsets(method) for method in _METHODS}, []
    for rng in shard.generators():
        clip = getattr(Scene(sources, shard.size, rng), shard.kind)()
        model, steps = models[pick(_METHODS, rng)], 4 * shard.size
        power, harmony, step = heard(model, clip.samples)
        clips.append((power[:steps], harmony[:steps], _beats(clip.grid, clip.barred, step)))
    save_shard(shard.path(work), clips)
