"""What the student of self-training hears: real recordings, sped up, played over and degraded."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor

from scripts.training.audio import progressions
from scripts.training.audio.scenes import Scene, Sources
from scripts.training.audio.score import RATE
from scripts.training.clips import CLIPS_PER_SHARD, LONG, write_shard
from scripts.training.teacher import Labelled
from torchchord.dsp.framing import HOP_SECONDS
from torchchord.features.nnls import NoteChroma
from torchchord.io import read_audio

#: Speeds are whole numbers over this, which is fine to within two cents.
_SPEED_STEPS = 500


@functools.cache
def _samples(path: Path) -> np.ndarray:
    return read_audio(path, sample_rate=RATE)[0].numpy()


@torch.no_grad()
def _make(
    sources: Sources, recordings: list[Labelled], seed: int, front_end: NoteChroma
) -> dict[str, Tensor]:
    """A clip's notes, its shift and speed, and its first frame's place in all recordings."""
    rng = np.random.default_rng(seed)
    shift = int(rng.integers(-3, 4))
    steps = round(_SPEED_STEPS * 2 ** ((shift + rng.uniform(-0.2, 0.2)) / 12))
    speed, sizes = steps / _SPEED_STEPS, np.array([len(one.labels) for one in recordings])
    room = (sizes - 2 - LONG * speed).clip(0)
    index = rng.choice(len(room), p=room / room.sum())
    first, recording = int(rng.uniform(0, room[index])), recordings[index]
    scene = Scene(sources, LONG, rng)
    start, seconds = first * HOP_SECONDS, scene.seconds
    part = _samples(recording.path)[round(start * RATE) :][: round(seconds * speed * RATE)]
    chords = progressions.part_of(recording.chords, start, 1 / speed, seconds)
    samples = scene.overdub(resample_poly(part, _SPEED_STEPS, steps), chords, shift)
    notes = front_end(torch.from_numpy(samples).float()[None]).notes[0, :LONG]
    numbers = {"shift": shift, "speed": speed, "start": int(sizes[:index].sum()) + first}
    return {"notes": notes.bfloat16()} | {name: torch.tensor(n) for name, n in numbers.items()}


def shard_path(work: Path, index: int) -> Path:
    return work / f"overdubs-{index}.pt"


def make_shard(sources: Sources, recordings: list[Labelled], work: Path, index: int) -> None:
    seeds = range(index * CLIPS_PER_SHARD, (index + 1) * CLIPS_PER_SHARD)
    front_end = NoteChroma(RATE)
    clips = [_make(sources, recordings, seed, front_end) for seed in seeds]
    write_shard(shard_path(work, index), clips)
