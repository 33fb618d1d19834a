"""Synthesised clips as the network sees them, made in shards that are kept on disk."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
import torch

from scripts.training.audio.scenes import Clip, Scene, Sources
from scripts.training.audio.score import RATE, pick
from scripts.training.targets import encode
from torchchord.dsp.framing import HOP_SECONDS
from torchchord.features.nnls import NoteChroma
from torchchord.io.atomic import write_whole

#: The frames of a long clip (30 s), and of the longest short one and steady one, and their kinds.
LONG, SHORT, STEADY = 320, 48, 64
_KINDS = {
    LONG: {"band": 33, "pianist": 31, "guitarist": 12, "study": 12, "lied": 7, "rock": 2.5},
    SHORT: {"one_chord": 7, "two_chords": 2.5, "no_chord": 1.5, "study": 1},
    STEADY: {"oscillators": 2, "no_chord": 1},
}
_KINDS[LONG]["no_chord"] = 2
CLIPS_PER_SHARD = 250


def _labels(clip: Clip, frames: int) -> np.ndarray:
    centres = (np.arange(frames) + 0.5) * HOP_SECONDS
    codes = np.tile(encode("N"), (frames, 1))
    for span in clip.spans:
        codes[(centres >= span.start) & (centres < span.end)] = encode(span.label, clip.fidelity)
    return codes


@torch.no_grad()
def _make(sources: Sources, size: int, seed: int, front_end: NoteChroma) -> dict[str, torch.Tensor]:
    rng = np.random.default_rng([size, seed])
    kind = pick(_KINDS[size], rng)
    frames = size if size == LONG or kind == "two_chords" else int(rng.integers(12, size + 1))
    clip = getattr(Scene(sources, frames, rng), kind)()
    notes = front_end(torch.from_numpy(clip.samples).float()[None]).notes[0, :frames]
    parts = {
        "notes": notes.bfloat16(),
        "roll": torch.from_numpy(clip.roll),
        "codes": torch.from_numpy(_labels(clip, frames)),
    }
    padded = {k: torch.cat([v, v.new_zeros(size - frames, *v.shape[1:])]) for k, v in parts.items()}
    return padded | {"lengths": torch.tensor(frames), "band": torch.tensor(kind == "band")}


def shard_path(work: Path, size: int, index: int) -> Path:
    return work / f"clips-{size}-{index}.pt"


def write_shard(path: Path, clips: list[dict[str, torch.Tensor]]) -> None:
    file = io.BytesIO()
    torch.save({name: torch.stack([clip[name] for clip in clips]) for name in clips[0]}, file)
    write_whole(path, file.getvalue())


def make_shard(sources: Sources, work: Path, size: int, index: int) -> None:
    seeds = range(index * CLIPS_PER_SHARD, (index + 1) * CLIPS_PER_SHARD)
    front_end = NoteChroma(RATE)
    clips = [_make(sources, size, seed, front_end) for seed in seeds]
    write_shard(shard_path(work, size, index), clips)
