"""What the student of self-training hears: real recordings, sped up, played over and degraded."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import resample_poly

from scripts.training.audio import progressions
from scripts.training.audio.scenes import Scene, Sources
from scripts.training.audio.score import RATE, Random
from scripts.training.chords.clips import LONG, Shard, notes_of
from scripts.training.chords.teacher import Labelled
from scripts.training.loop import save_whole
from torchchord.dsp.framing import HOP_SECONDS
from torchchord.features.nnls import NoteChroma
from torchchord.io import read_audio

#: Speeds are whole numbers over this, which is fine to within two cents.
_SPEED_STEPS = 500


@functools.cache
def _samples(path: Path) -> np.ndarray:
    return read_audio(path, sample_rate=RATE)[0].numpy()


def _make(
    sources: Sources, recordings: list[Labelled], rng: Random, front_end: NoteChroma
) -> dict[str, Any]:
    """A clip's notes, its shift and speed, and its first frame's place in all recordings."""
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
    notes, place = notes_of(samples, LONG, front_end), int(sizes[:index].sum()) + first
    return {"notes": notes, "shift": shift, "speed": speed, "start": place}


def make_shard(sources: Sources, recordings: list[Labelled], shard: Shard, work: Path) -> None:
    front_end = NoteChroma(RATE)
    clips = [_make(sources, recordings, rng, front_end) for rng in shard.generators()]
    save_whole(shard.path(work), clips)
