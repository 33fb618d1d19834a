"""The padded batch that flows between steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchchord.errors import UsageError
from torchchord.tensors import (
    check_floats,
    checked_lengths,
    describe,
    moved,
    valid_mask,
    widen,
    zero_padding,
)

Unit = Literal["frames", "beats", "segments"]

#: The hop that frames pooled over beats or segments are taken to have: 120 beats a minute.
NOMINAL_BEAT = 0.5


@dataclass(frozen=True, eq=False)
class Frames:
    """A batch of songs over time.

    Attributes:
        values: (batch, time, features).
        lengths: (batch,), the number of real frames in each song.
        edges: (batch, time + 1) in seconds. Frame ``t`` covers ``edges[t]`` to ``edges[t + 1]``.
            Past a song's end they repeat its duration.
        hop: the nominal length of a frame in seconds, which turns durations into frame counts.
        unit: what a frame is. Temporal steps do not smooth across ``"segments"``.
        tuning: (batch,), each song's pitch of A in Hz, if a front end has found it.
        notes: (batch, time, 2, 84) from A0 up, or None: the note activations that the values were
            folded from, and the spectrum at each note. Frames with other values lose them.
    """

    values: Tensor
    lengths: Tensor
    edges: Tensor
    hop: float
    unit: Unit = "frames"
    tuning: Tensor | None = None
    # No field, so that ``dataclasses.replace`` cannot pair new values with the old ones' notes.
    notes = cast(Tensor | None, None)

    @classmethod
    def from_hop(cls, values: Tensor, lengths: Tensor | None = None, *, hop: float) -> Frames:
        """Wrap (batch, time, features) values whose frames follow each other every ``hop`` s."""
        check_floats(values, "values", "batch", "time", "features")
        if not hop > 0:
            raise UsageError(f"hop must be a positive number of seconds, not {hop!r}")
        lengths = checked_lengths(lengths, values)
        durations = lengths.to(widen(values[:0]).dtype) * hop
        return cls(values, lengths, regular_edges(durations, values.shape[1], hop), hop)

    @classmethod
    def batch(cls, songs: Sequence[Frames]) -> Frames:
        """Join batches of one unit and about one hop into a single padded batch."""
        if not songs:
            raise UsageError("there are no songs to batch")
        first = songs[0]
        if any(s.unit != first.unit or abs(s.hop / first.hop - 1) > 0.05 for s in songs):
            raise UsageError("songs in one batch must have the same unit and hop")
        values = pad_sequence([row for s in songs for row in s.values], batch_first=True)
        edges = pad_sequence([row for s in songs for row in s.edges], batch_first=True)
        lengths = torch.cat([song.lengths for song in songs])
        tunings = [song.tuning for song in songs if song.tuning is not None]
        tuning = torch.cat(tunings) if len(tunings) == len(songs) else None
        frames = cls(values, lengths, edges.cummax(1).values, first.hop, first.unit, tuning)
        notes = [row for song in songs if song.notes is not None for row in song.notes]
        return frames.with_notes(pad_sequence(notes, True) if len(notes) == len(values) else None)

    @property
    def mask(self) -> Tensor:
        """(batch, time), true on real frames."""
        return valid_mask(self.lengths, self.values.shape[1])

    @property
    def durations(self) -> Tensor:
        """(batch,) in seconds."""
        return self.edges.gather(1, self.lengths[:, None])[:, 0]

    def with_values(self, values: Tensor) -> Frames:
        """The same times with other (batch, time, features) values."""
        return Frames(values, self.lengths, self.edges, self.hop, self.unit, self.tuning)

    def with_notes(self, notes: Tensor | None) -> Frames:
        """The same frames with other ``notes``, or none."""
        frames = self.with_values(self.values)
        if notes is not None:
            object.__setattr__(frames, "notes", notes)
        return frames

    def to(self, device: torch.device | str) -> Frames:
        """The same frames on another device."""
        values, lengths, edges = (moved(t, device) for t in (self.values, self.lengths, self.edges))
        tuning, notes = (t if t is None else moved(t, device) for t in (self.tuning, self.notes))
        return Frames(values, lengths, edges, self.hop, self.unit, tuning).with_notes(notes)


torch.export.register_dataclass(Frames, serialized_type_name="torchchord.Frames")


def regular_edges(durations: Tensor, count: int, hop: float) -> Tensor:
    """(batch, count + 1) edges every ``hop`` seconds, stopping at each song's duration."""
    steps = torch.arange(count + 1, device=durations.device, dtype=durations.dtype)
    return torch.minimum(steps * hop, durations[:, None])


def newest_frames(frames: Frames, count: int | None) -> Frames:
    """The last ``count`` frames of songs without padding, or all for None."""
    if count is None:
        return frames
    values, edges = frames.values[:, -count:], frames.edges[:, -count - 1 :]
    return Frames(values, frames.lengths.clamp_max(count), edges, frames.hop, frames.unit)


def cleaned(frames: Frames) -> Frames:
    """Check a step's input, and give it zero padding, full precision and at least one frame."""
    if not isinstance(frames, Frames):
        raise UsageError(
            f"expected Frames, not {describe(frames)}; wrap a (batch, time, features) tensor "
            "with torchchord.Frames.from_hop(values, lengths, hop=seconds)"
        )
    values, edges = frames.values, frames.edges
    check_floats(values, "frames.values", "batch", "time", "features")
    batch, time, features = values.shape
    if not isinstance(edges, Tensor) or edges.shape != (batch, time + 1):
        raise UsageError(f"frames.edges must have shape {(batch, time + 1)}, not {describe(edges)}")
    lengths = checked_lengths(frames.lengths, values)
    if time == 0:
        values, edges = values.new_zeros(batch, 1, features), edges.expand(batch, 2)
    values = zero_padding(widen(values), lengths)
    clean = Frames(values, lengths, edges, frames.hop, frames.unit, frames.tuning)
    return clean.with_notes(frames.notes if time else None)


def odd_width(seconds: float, hop: float) -> int:
    """The odd number of frames nearest to ``seconds``."""
    return max(1, 2 * round((seconds / hop - 1) / 2) + 1)
