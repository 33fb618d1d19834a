"""Drawing excerpts, joining some of them into changes of key, and fitting the key finder."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from scripts.training.audio.score import Random, pick
from scripts.training.keys.songs import KeyedSong
from torchchord import Frames
from torchchord.core.tensors import take_frames
from torchchord.music.key import STEP, KeyFinder, chord_seconds, key_context

#: The most steps of an excerpt, with their chances. The longest takes a whole song.
_LENGTHS = {12: 1, 24: 4, 48: 2, 160: 1.5, 480: 2.5}
#: How many excerpts are drawn at once, and how many steps of each become training examples.
_EXCERPTS, _STEPS_EACH = 64, 4
#: The chance that an excerpt changes its key, and the semitones by which it then moves.
_MODULATES, _MOVES = 0.6, {1: 3, 2: 3, 7: 2, 5: 2, 3: 1, 4: 0.5, 8: 0.5, 9: 1, 10: 0.5}
#: The fewest steps in the other key.
_SHORTEST_KEY = 20
_BATCH, _LEARNING_RATE, _DECAY, _CHROMA_DECAY = 256, 0.01, 1.0, 0.3


class Source:
    """Songs that are drawn so that major and minor keys come equally often."""

    def __init__(self, songs: Sequence[KeyedSong]) -> None:
        self.songs = songs
        minor = np.array([float(song.right[:, 12:].sum() / song.right.sum()) for song in songs])
        weights = minor / max(minor.sum(), 1) + (1 - minor) / max((1 - minor).sum(), 1)
        self._bounds = weights.cumsum() / weights.sum()

    def excerpt(self, steps: int, rng: Random) -> tuple[Tensor, Tensor]:
        song = self.songs[int(np.searchsorted(self._bounds, rng.random()))]
        starts = song.starts[song.starts <= max(song.starts[0], len(song.right) - steps)]
        first, version = starts[rng.integers(len(starts))], rng.integers(len(song.inputs))
        own = slice(first, first + steps)
        inputs, right = song.inputs[version, own], song.right[own]
        if len(inputs) > 3 * _SHORTEST_KEY and rng.random() < _MODULATES:
            size = int(_SHORTEST_KEY * (len(inputs) / 2 / _SHORTEST_KEY) ** rng.random())
            last = len(inputs) - size
            at = pick({0: 1, last: 3, int(rng.integers(last)): 2}, rng)
            part, semitones = slice(at, at + size), pick(_MOVES, rng)
            inputs, right = (_modulated(own, part, semitones) for own in (inputs, right))
        return inputs, right


def _modulated(values: Tensor, part: slice, semitones: int) -> Tensor:
    moved = values.clone()
    moved[part] = values[part].unflatten(1, (-1, 12)).roll(semitones, 2).flatten(1)
    return moved


def _examples(source: Source, rng: Random) -> list[Tensor]:
    length = pick(_LENGTHS, rng)
    excerpts = [source.excerpt(length, rng) for _ in range(_EXCERPTS)]
    inputs, right = (pad_sequence(list(p), batch_first=True) for p in zip(*excerpts, strict=True))
    # Some front ends have no bass.
    inputs[torch.from_numpy(rng.random(_EXCERPTS) < 0.15), :, 36:] = 0
    steps = Frames.from_hop(inputs, hop=STEP)
    # Steps in an excerpt's rarer key are drawn more often, so that short modulations are learnt.
    alike = (right * right.sum(1, keepdim=True)).amax(2)
    chances = (chord_seconds(steps)[..., 0] + 1e-9) * right.any(2) / alike.clamp_min(1).sqrt()
    chosen = torch.multinomial(chances, _STEPS_EACH, replacement=True)
    return [take_frames(part, chosen).flatten(0, 1) for part in (*key_context(steps), right)]


def examples(source: Source, count: int, rng: Random) -> list[Tensor]:
    """From ``count`` excerpts, the two parts of the ``key_context`` and the right keys."""
    batches = (_examples(source, rng) for _ in range(count // _EXCERPTS))
    return [torch.cat(part) for part in zip(*batches, strict=True)]


def train(finder: KeyFinder, triads: Tensor, chroma: Tensor, right: Tensor, steps: int) -> None:
    """Fits the finder to the tensors from ``examples``. Triads and chroma have separate losses."""
    of_triads = [p for name, p in finder.named_parameters() if not name.startswith("profiles")]
    groups = [
        {"params": of_triads, "weight_decay": _DECAY},
        {"params": finder.profiles.parameters(), "weight_decay": _CHROMA_DECAY},
    ]
    optimiser = torch.optim.AdamW(groups, _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    has_chroma = chroma.any(1)
    for _ in range(steps):
        rows = torch.randint(len(right), (_BATCH,))
        logits = torch.stack(finder.logits(triads[rows], chroma[rows]))
        fits = logits.log_softmax(2).masked_fill(~right[rows], -1e4).logsumexp(2)
        optimiser.zero_grad()
        (-(fits[0] + fits[1] * has_chroma[rows]).mean()).backward()
        optimiser.step()
        schedule.step()
