"""The network's training data: crops of real and of synthesised songs, each changed a little."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from scripts.common.datasets import Song
from scripts.training.chords.targets import BASS, NONE, ROOT, TONES, Timeline
from torchchord.dsp.framing import HOP_SECONDS
from torchchord.features.notes import NOTES, note_profiles, treble_and_bass_fold

CROP = 256
#: Of the crops whose chords are played as written, this share is shown as ideal chroma.
_IDEAL = 0.1
#: The share of crops whose notes are hidden, so that the network can also read chroma alone.
_HIDDEN = 0.1
#: This share of the real songs' crops gets notes that are guessed from the chroma. Otherwise the
#: network would learn that any music with notes is synthesised.
_GUESSED = 0.55
_FOLD = torch.from_numpy(treble_and_bass_fold()).float()
_PARTIALS = torch.from_numpy(note_profiles()[3:-1:3].T).float()


class Crops(NamedTuple):
    """(batch, time, ...) but for ``lengths``. Real songs have no ``roll``.

    Model-labelled crops have ``soft_labels`` in place of ``codes``.
    """

    chroma: Tensor
    notes: Tensor
    lengths: Tensor
    codes: Tensor | None = None
    roll: Tensor | None = None
    soft_labels: Tensor | None = None

    def to(self, device: torch.device) -> Crops:
        return Crops._make(None if part is None else part.to(device) for part in self)


def _read(values: Tensor, places: Tensor) -> Tensor:
    """Rows of ``values`` at (batch, time) places, by linear interpolation."""
    below, above = values[places.long()].float(), values[places.ceil().long()].float()
    return torch.lerp(below, above, places.frac().float()[..., None])


def _stranger_share(count: int) -> Tensor:
    return 0.4 * torch.rand(count, 1, 1) ** 2


def _coloured(chroma: Tensor, strength: float = 1.0) -> Tensor:
    """Vary the level of treble, bass and single values."""
    count = len(chroma)
    gains = (torch.randn(count, 1, 2) * torch.tensor([0.1, 0.25])).repeat_interleave(12, 2)
    flutter = 0.2 * torch.rand(count, 1, 1) ** 2 * torch.randn_like(chroma)
    return chroma * (strength * (gains + 0.12 * torch.randn(count, 1, 24) + flutter)).exp()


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
    """The chroma of real songs, laid end to end. Their audio is not available."""

    def __init__(self, songs: list[Song]) -> None:
        self.chroma = torch.cat([song.frames.values[0] for song in songs])
        centres = (song.frames.edges[0].unfold(0, 2, 1).mean(1).numpy() for song in songs)
        clips = ((times, song.truth, "exact") for times, song in zip(centres, songs, strict=True))
        self.timeline = Timeline(clips, between="X")
        self.step = HOP_SECONDS / songs[0].frames.hop

    def draw(self, count: int) -> Crops:
        """Crops at the network's hop, each at a tempo of its own, with another song blended in."""
        step = self.step * (0.3 * (2 * torch.rand(count, 1) - 1)).exp()
        start = torch.randint(len(self.chroma) - int(2 * self.step * CROP), (count, 1)).double()
        places = start + torch.rand(count, 1) + step * torch.arange(CROP)
        chroma = _read(self.chroma, places)
        stranger = chroma.roll(1, 0).unflatten(2, (2, 12)).roll(int(torch.randint(12, ())), 3)
        chroma = _coloured(torch.lerp(chroma, stranger.flatten(2), _stranger_share(count)))
        notes = _equalised(_guessed_notes(chroma)) * (torch.rand(count, 1, 1, 1) < _GUESSED)
        return Crops(chroma, notes, torch.full((count,), CROP), self.timeline.codes_at(places))


class Renderings:
    """Synthesised clips, which are all longer than a crop or all shorter."""

    def __init__(self, shards: list[Path]) -> None:
        clips = [clip for path in shards for clip in torch.load(path, mmap=True)]
        self.lengths = torch.tensor([len(clip["notes"]) for clip in clips])
        self.notes, self.roll = (
            pad_sequence([clip[name].flatten(1) for clip in clips], batch_first=True).flatten(0, 1)
            for name in ("notes", "roll")
        )
        self.size = int(self.lengths.max())
        centres = (np.arange(self.size) + 0.5) * HOP_SECONDS
        self.timeline = Timeline(((centres, c["chords"], c["fidelity"]) for c in clips), "N")

    def draw(self, count: int) -> Crops:
        clips, is_long = torch.randint(len(self.lengths), (count,)), self.size > CROP
        offsets = _stretched(count, self.size) if is_long else torch.arange(self.size)
        places = self.size * clips[:, None].double() + offsets
        notes = _read(self.notes, places).unflatten(2, (2, NOTES))
        codes = self.timeline.codes_at(places)
        if is_long:
            chances = 0.15 * ((codes[..., ROOT] == NONE).float().mean(1) < 0.3)
            notes = _crowded(notes, _strangers(notes), chances)
            notes = _crowded(notes, notes.roll(int(torch.randint(12, 100, ())), 1), chances)
        chroma, notes = _heard(notes)
        written = (codes[..., TONES] >= 0) | (codes[..., ROOT] == NONE)
        ideal = (written.all(1) & (torch.rand(count) < _IDEAL))[:, None, None]
        chroma, notes = torch.where(ideal, _ideal_chroma(codes), chroma), notes * ~ideal[..., None]
        lengths, roll = self.lengths[clips].clamp_max(CROP), self.roll[places.round().long()]
        return Crops(chroma, notes, lengths, codes, roll)


class Overdubs:
    """Clips of real recordings, with the teacher's soft ``labels`` of all those end to end."""

    def __init__(self, shards: list[Path], labels: Tensor) -> None:
        clips = [clip for path in shards for clip in torch.load(path, mmap=True)]
        self.size, self.labels = len(clips[0]["notes"]), labels.flatten(1)
        self.shifts, self.speeds, self.starts = (
            torch.tensor([[clip[name]] for clip in clips]) for name in ("shift", "speed", "start")
        )
        self.notes = torch.cat([clip["notes"].flatten(1) for clip in clips])

    def draw(self, count: int) -> Crops:
        clips, offsets = torch.randint(len(self.shifts), (count,)), _stretched(count, self.size)
        notes = _read(self.notes, self.size * clips[:, None].double() + offsets)
        notes = notes.unflatten(2, (2, NOTES))
        chroma, notes = _heard(_crowded(notes, _strangers(notes), torch.full((count,), 0.3)))
        centres = ((offsets + 0.5) * self.speeds[clips] - 0.5).clamp_min(0)
        labels = _read(self.labels, self.starts[clips].double() + centres).unflatten(2, (-1, 12))
        classes = (torch.arange(12) - self.shifts[clips]) % 12
        labels = labels.take_along_dim(classes[:, None, None], 3)
        return Crops(chroma, notes, torch.full((count,), CROP), soft_labels=labels)


def _heard(notes: Tensor) -> tuple[Tensor, Tensor]:
    """The chroma and the notes of each crop, with random gains. Some crops' notes are hidden."""
    notes = _equalised(notes)
    chroma = _coloured(notes[:, :, 0] @ _FOLD, 0.6)
    return chroma, notes * (torch.rand(len(notes), 1, 1, 1) >= _HIDDEN)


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
