"""Synthesised clips as the network sees them, made in shards that are kept on disk."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from scripts.training.audio.pop import PopScene
from scripts.training.audio.scenes import Sources
from scripts.training.audio.score import RATE
from scripts.training.loop import save_whole
from torchchord.features.nnls import NoteChroma

#: The frames of a long clip (30 s), and the most that a short one has.
LONG, SHORT = 320, 64
CLIPS_PER_SHARD = 250


class Shard(NamedTuple):
    #: The method of ``PopScene`` that draws each clip, or ``overdub``.
    kind: str
    size: int
    number: int

    def path(self, work: Path) -> Path:
        return work / f"{self.kind}-{self.size}-{self.number}.pt"

    def generators(self) -> list[np.random.Generator]:
        """One for each clip."""
        seed = [zlib.crc32(self.kind.encode()), self.size, self.number]
        return np.random.default_rng(seed).spawn(CLIPS_PER_SHARD)


@torch.no_grad()
def notes_of(samples: np.ndarray, frames: int, front_end: NoteChroma) -> torch.Tensor:
    return front_end(torch.from_numpy(samples).float()[None]).notes[0, :frames].bfloat16()


def make_shard(sources: Sources, shard: Shard, work: Path) -> None:
    front_end, clips = NoteChroma(RATE), []
    for rng in shard.generators():
        is_whole = shard.size == LONG or shard.kind == "two_chords"
        frames = shard.size if is_whole else int(rng.integers(12, shard.size + 1))
        clip = getattr(PopScene(sources, frames, rng), shard.kind)()
        clips.append(
            {
                "notes": notes_of(clip.samples, frames, front_end),
                "roll": torch.from_numpy(clip.roll),
                "chords": [(span.start, span.end, str(span.label)) for span in clip.spans],
                "fidelity": clip.fidelity,
            }
        )
    save_whole(shard.path(work), clips)
