"""The network's training data: crops of real and of synthesised songs, each changed a little."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scripts.common.datasets import Song
from scripts.training.targets import BASS, NONE, ROOT, TONES, encode
from torchchord.core.transcription import segment_at
from torchchord.dsp.framing import HOP_SECONDS
from torchchord.features.notes import NOTES, note_profiles, treble_and_bass_fold

CROP = 256
#: The share of synthesised crops that are shown as ideal chroma.
_IDEAL = 0.06
_FOLD = torch.from_numpy(treble_and_bass_fold()).float()
_PARTIALS = torch.from_numpy(note_profiles()[3:-1:3].T).float()


class Crops(NamedTuple):
    """(batch, time, ...) but for ``lengths``. Real songs have no ``roll``.

    Model-labelled crops have ``soft_labels`` in place of ``codes``.
    """

    chroma: Tensor
    codes: Tensor | None
    lengths: Tensor
    notes: Tensor | None = None
    roll: Tensor | None = None
    soft_labels: Tensor | None = None


def _read(values: Tensor, start: Tensor, offset: Tensor) -> Tensor:
    """Rows of ``values`` at (batch, 1) plus (batch, time) places, by linear interpolation."""
    below = start + offset.long()
    return torch.lerp(values[below].float(), values[below + 1].float(), offset.frac()[..., None])


def _stranger_share(count: int) -> Tensor:
    return 0.4 * torch.rand(count, 1, 1) ** 2


def _coloured(chroma: Tensor, strength: float = 1.0) -> Tensor:
    """Vary the level of treble, bass and single values."""
    count = len(chroma)
    gains = (torch.randn(count, 1, 2) * torch.tensor([0.1, 0.25])).repeat_interleave(12, 2)
    flutter = 0.2 * torch.rand(count, 1, 1) ** 2 * torch.randn_like(chroma)
    return chroma * (strength * (gains + 0.12 * torch.randn(count, 1, 24) + flutter)).exp()


def _codes(song: Song) -> Tensor:
    edges = song.frames.edges[0].numpy()
    table = np.stack([*map(encode, song.truth.labels), encode("X")])
    return torch.from_numpy(table[segment_at(song.truth, (edges[:-1] + edges[1:]) / 2)])


def _drifting(count: int, columns: int, knots: int) -> Tensor:
    """(count, CROP, columns) noise that changes about so many times in a crop."""
    return torch.nn.functional.interpolate(
        torch.randn(count, columns, knots), CROP, mode="linear"
    ).mT


def _guessed_notes(chroma: Tensor) -> Tensor:
    """Notes that fold to about this chroma, in octaves that are drawn at random."""
    count, classes = len(chroma), (torch.arange(NOTES) + 9) % 12
    treble, bass = _FOLD.unflatten(1, (2, 12)).sum(2).T

    def spread(amounts: Tensor, register: Tensor, weight: Tensor) -> Tensor:
        logits = 2 * (register + 1e-3).log() + 1.5 * _drifting(count, NOTES, 24)
        shares = logits.unflatten(2, (-1, 12)).softmax(2).flatten(2)
        return amounts[..., classes] * shares / weight.clamp_min(0.5)

    low = spread(chroma[..., 12:], bass, bass)
    notes = low + spread(
        (chroma[..., :12] - low @ _FOLD[:, :12]).relu(), treble * (1 - bass), treble
    )
    tilt = (-0.04 * torch.rand(count, 1, 1) * torch.arange(NOTES)).exp()
    floor = 0.5 * torch.rand(count, 1, 1) * torch.rand_like(notes) * notes.mean(2, keepdim=True)
    spectrum = (notes @ _PARTIALS + 4 * floor) * tilt * (0.3 * _drifting(count, 1, 48)).exp()
    return torch.stack([notes, spectrum], 2)


class Recordings:
    """Real songs, of which there is only chroma, laid end to end.

    Args:
        guessed: the share of crops that get notes which are guessed from their chroma. Without
            those, a network that sees notes takes the music for synthesised.
    """

    def __init__(self, songs: list[Song], guessed: float = 0.0) -> None:
        self.guessed = guessed
        self.chroma = torch.cat([song.frames.values[0] for song in songs])
        self.codes = torch.cat([_codes(song) for song in songs])
        self.step = HOP_SECONDS / songs[0].frames.hop

    def draw(self, count: int) -> Crops:
        """Crops at the network's hop, each at a tempo of its own, with another song blended in."""
        step = self.step * (0.3 * (2 * torch.rand(count, 1) - 1)).exp()
        start = torch.randint(len(self.chroma) - int(2 * self.step * CROP), (count, 1))
        offset = torch.rand(count, 1) + step * torch.arange(CROP)
        chroma = _read(self.chroma, start, offset)
        stranger = chroma.roll(1, 0).unflatten(2, (2, 12)).roll(int(torch.randint(12, ())), 3)
        chroma = _coloured(torch.lerp(chroma, stranger.flatten(2), _stranger_share(count)))
        codes = self.codes[start + offset.round().long()]
        crops = Crops(chroma, codes, torch.full((count,), CROP))
        if not self.guessed:
            return crops
        shown = torch.rand(count, 1, 1, 1) < self.guessed
        return crops._replace(notes=_equalised(_guessed_notes(chroma)) * shown)


class Renderings:
    """Synthesised clips of one size.

    Args:
        hidden: the share of crops whose notes are hidden, as those of the real songs are.
    """

    def __init__(self, shards: list[Path], hidden: float) -> None:
        parts = [torch.load(path) for path in shards]
        self.size, self.hidden = parts[0]["codes"].shape[1], hidden
        self.lengths, self.band = (
            torch.cat([part[name] for part in parts]) for name in ("lengths", "band")
        )
        self.notes, self.codes, self.roll = (
            torch.cat([part[name].flatten(2).flatten(0, 1) for part in parts])
            for name in ("notes", "codes", "roll")
        )

    def draw(self, count: int) -> Crops:
        clips = torch.randint(len(self.lengths), (count,))
        start, lengths = self.size * clips[:, None], self.lengths[clips].clamp_max(CROP)
        if self.size > CROP:
            offset = _stretched(count, self.size)
            places, notes = start + offset.round().long(), _read(self.notes, start, offset)
        else:
            places = start + torch.arange(self.size)
            notes = self.notes[places].float()
        codes, notes = self.codes[places], notes.unflatten(2, (2, NOTES))
        if self.size > CROP:
            musical, band = (codes[..., ROOT] == NONE).float().mean(1) < 0.3, self.band[clips]
            notes = _crowded(notes, _strangers(notes), musical * (0.25 + 0.25 * band))
            notes = _crowded(
                notes, notes.roll(int(torch.randint(12, 100, ())), 1), musical * band / 2
            )
        notes = _equalised(notes)
        chroma = _coloured(notes[:, :, 0] @ _FOLD, 0.6)
        shown = torch.rand(count, 1, 1, 1) >= self.hidden
        written = (codes[..., TONES] >= 0) | (codes[..., ROOT] == NONE)
        ideal = (written.all(1) & (torch.rand(count) < _IDEAL))[:, None, None]
        chroma, shown = torch.where(ideal, _ideal_chroma(codes), chroma), shown & ~ideal[..., None]
        return Crops(chroma, codes, lengths, notes * shown, self.roll[places])


class Overdubs:
    """Clips of real recordings, with the teacher's soft ``labels`` of all those end to end."""

    def __init__(self, shards: list[Path], labels: Tensor, hidden: float) -> None:
        parts = [torch.load(path) for path in shards]
        self.size, self.labels, self.hidden = parts[0]["notes"].shape[1], labels.flatten(1), hidden
        self.shifts, self.speeds, self.starts = (
            torch.cat([part[name] for part in parts])[:, None]
            for name in ("shift", "speed", "start")
        )
        self.notes = torch.cat([part["notes"].flatten(2).flatten(0, 1) for part in parts])

    def draw(self, count: int) -> Crops:
        clips, offset = torch.randint(len(self.shifts), (count,)), _stretched(count, self.size)
        notes = _read(self.notes, self.size * clips[:, None], offset).unflatten(2, (2, NOTES))
        notes = _equalised(_crowded(notes, _strangers(notes), torch.full((count,), 0.3)))
        centres = ((offset + 0.5) * self.speeds[clips] - 0.5).clamp_min(0)
        labels = _read(self.labels, self.starts[clips], centres).unflatten(2, (-1, 12))
        classes = (torch.arange(12) - self.shifts[clips]) % 12
        labels = labels.take_along_dim(classes[:, None, None], 3)
        chroma = _coloured(notes[:, :, 0] @ _FOLD, 0.6)
        shown = torch.rand(count, 1, 1, 1) >= self.hidden
        return Crops(chroma, None, torch.full((count,), CROP), notes * shown, soft_labels=labels)


def _stretched(count: int, size: int) -> Tensor:
    """(count, CROP) places in clips of ``size`` frames, at tempos of their own."""
    step = (0.2 * (2 * torch.rand(count, 1) - 1)).exp()
    first = torch.rand(count, 1) * (size - 2 - step * CROP) * (torch.rand(count, 1) < 0.8)
    return first + step * torch.arange(CROP)


def _ideal_chroma(codes: Tensor) -> Tensor:
    """The chords' own tones at one level, as people make chroma from a score."""
    classes, count = torch.arange(12), len(codes)
    treble = (codes[..., TONES, None].clamp_min(0) >> classes) % 2
    bass = (codes[..., BASS, None] == classes) * (1.5 * torch.rand(count, 1, 1) - 0.3).clamp(0, 1)
    return torch.cat([treble, bass], 2) * (0.8 * torch.randn(count, 1, 1)).exp()


def _strangers(notes: Tensor) -> Tensor:
    """For each clip another one's notes, in any key."""
    return notes.roll((1, int(torch.randint(-5, 6, ()))), (0, 3))


def _crowded(notes: Tensor, others: Tensor, chances: Tensor) -> Tensor:
    """Blend ``others`` into some clips, at their level: real mixes are less tidy.

    A clip's own notes from another time are the harder to ignore, since they are in its key.
    """
    others = others / (others.amax(3, keepdim=True) + 1e-9) * notes.amax(3, keepdim=True)
    share = _stranger_share(len(notes)) * (torch.rand(len(notes)) < chances)[:, None, None]
    return torch.lerp(notes, others, share[..., None])


def _equalised(notes: Tensor) -> Tensor:
    """Vary the level by register and by note. Whitening hides most of that from the activations."""
    count = len(notes)
    curve = torch.nn.functional.interpolate(torch.randn(count, 1, 7), NOTES, mode="linear")
    gains = curve[:, None] * torch.tensor([[0.1], [0.4]]) + 0.12 * torch.randn(count, 1, 1, NOTES)
    return notes * gains.exp()
