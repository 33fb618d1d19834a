"""The padded batch that flows between steps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils._pytree import GetAttrKey, register_pytree_node

from torchchord.core.errors import UsageError
from torchchord.core.public import public
from torchchord.core.tensors import (
    check_floats,
    checked_lengths,
    describe,
    moved,
    valid_mask,
    widen,
    with_tensors,
    zero_padding,
)

Unit = Literal["frames", "beats", "segments"]

#: The hop in seconds that is assumed for beats and segments. It equals 120 beats a minute.
NOMINAL_BEAT = 0.5
#: The fields of ``Frames`` that start with the axes (batch, time). Each value is the field's number
#: of axes without the batch axis.
PER_FRAME = {"values": 2, "notes": 3, "onsets": 3, "is_beat": 1, "is_downbeat": 1}


@public
@dataclass(frozen=True, eq=False)
class Frames:
    """A batch of songs over time.

    ``frames[songs]`` takes some songs, and ``frames[songs, start:stop]`` also crops them to those
    frames. The batch axis always stays, and the edges keep their times.

    Attributes:
        values: (batch, time, features).
        lengths: (batch,), the number of real frames in each song.
        edges: (batch, time + 1) in seconds. Frame ``t`` covers ``edges[t]`` to ``edges[t + 1]``.
            Past a song's end they repeat its duration.
        hop: the nominal length of a frame in seconds, which turns durations into frame counts.
        unit: what a frame is. Temporal steps do not smooth across ``"segments"``.
        tuning: (batch,), each song's pitch of A in Hz, if a front end has found it.
        notes: (batch, time, 2, 84) from A0 up, or None: the note activations that the values were
            folded from, and the spectrum at each note. ``with_values`` drops them.
        onsets: (batch, time, 4, bands), or None: the power in mel bands, four times a frame.
        bins_per_octave: the pitch axis of values that rise in pitch, as a CQT's do. It is None for
            chroma and for other values. ``with_values`` keeps it if the number of values stays.
        is_beat, is_downbeat: (batch, time), or None: whether a frame of stored features starts on
            a beat, and whether it starts a bar. Both are false in a passage without beats.
    """

    values: Tensor
    lengths: Tensor
    edges: Tensor
    hop: float
    unit: Unit = "frames"
    tuning: Tensor | None = None
    notes: Tensor | None = None
    onsets: Tensor | None = None
    bins_per_octave: int | None = None
    is_beat: Tensor | None = None
    is_downbeat: Tensor | None = None

    def __post_init__(self) -> None:
        if torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
            object.__setattr__(self, "unit", _OutputUnit(self.unit))

    def __getitem__(self, index: Any) -> Frames:
        songs, time = index if isinstance(index, tuple) else (index, slice(None))
        if not isinstance(time, slice) or time.step not in (None, 1):
            raise UsageError(f"frames are cropped by a slice such as 10:50, not by {time!r}")
        kept = range(self.values.shape[1])[time]
        cropped = frames_between(self, kept.start, kept.start + len(kept))
        rows = torch.arange(self.values.shape[0], device=self.values.device)[songs].view(-1)
        return with_tensors(cropped, lambda tensor: tensor[moved(rows, tensor.device)])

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
        """Join batches into a single padded batch. They need the same unit, and similar hops."""
        if not songs:
            raise UsageError("there are no songs to batch")
        first = songs[0]
        if any(s.unit != first.unit or abs(s.hop / first.hop - 1) > 0.05 for s in songs):
            raise UsageError("songs in one batch must have the same unit and hop")
        if any(song.bins_per_octave != first.bins_per_octave for song in songs):
            raise UsageError("songs in one batch must have the same bins per octave")

        def joined(name: str) -> Any:
            parts = [getattr(song, name) for song in songs]
            if any(part is None for part in parts):
                return None
            rows = [row for part in parts for row in part]
            return pad_sequence(rows, batch_first=True) if rows[0].ndim else torch.stack(rows)

        parts = {name: joined(name) for name in (*PER_FRAME, "lengths", "tuning")}
        return replace(first, edges=joined("edges").cummax(1).values, **parts)

    @property
    def mask(self) -> Tensor:
        """(batch, time), true on real frames."""
        return valid_mask(self.lengths, self.values.shape[1])

    @property
    def durations(self) -> Tensor:
        """(batch,) in seconds."""
        return self.edges.gather(1, self.lengths[:, None])[:, 0]

    def with_values(self, values: Tensor) -> Frames:
        """The same times with other (batch, time, features) values, and without ``notes``."""
        same_bins = self.bins_per_octave and values.shape[2:] == self.values.shape[2:]
        bins_per_octave = self.bins_per_octave if same_bins else None
        return replace(self, values=values, notes=None, bins_per_octave=bins_per_octave)

    def with_notes(self, notes: Tensor | None) -> Frames:
        """The same frames with other ``notes``, or none."""
        return replace(self, notes=notes)

    def to(self, device: torch.device | str) -> Frames:
        """The same frames on another device."""
        return with_tensors(self, lambda tensor: moved(tensor, device))


def _flattened(frames: Frames) -> tuple[list[Any], list[list[str]]]:
    """The fields that are not None, and the names of those and of the others.

    An exported program checks its input against these names. Programs that an earlier release saved
    do not know the newer fields, so those fields are named only if they are set.
    """
    parts = {field.name: getattr(frames, field.name) for field in fields(frames)}
    given = [name for name, part in parts.items() if part is not None]
    absent = [name for name in ("tuning", "notes", "onsets") if name not in given]
    return [parts[name] for name in given], [given, absent]


def _flattened_with_keys(frames: Frames) -> tuple[list[Any], list[list[str]]]:
    parts, names = _flattened(frames)
    return list(zip(map(GetAttrKey, names[0]), parts, strict=True)), names


def _unflattened(parts: Iterable[Any], names: list[list[str]]) -> Frames:
    given = dict(zip(names[0], parts, strict=True))
    frames = Frames(**given)
    object.__setattr__(frames, "unit", given["unit"])  # An input's unit must stay a leaf.
    return frames


class _OutputUnit(str):
    """The ``unit`` of frames that are made during an export. As a pytree it has no leaves.

    ``torch.export.load`` cannot read a string among a program's outputs. An input's ``unit`` stays
    a plain string, because saved programs expect one.
    """


register_pytree_node(
    _OutputUnit,
    lambda unit: ([], str(unit)),
    lambda _, unit: unit,
    serialized_type_name="torchchord.Unit",
    flatten_with_keys_fn=lambda unit: ([], str(unit)),
)
register_pytree_node(
    Frames,
    _flattened,
    _unflattened,
    serialized_type_name="torchchord.Frames",
    flatten_with_keys_fn=_flattened_with_keys,
)


@public
@dataclass(frozen=True, eq=False)
class Boundaries:
    """Times at which to cut each song of a batch: its beats, or its chord changes.

    Attributes:
        times: (batch, n) in seconds.
        lengths: (batch,), how many of each row are real.
        unit: ``"segments"`` are each labelled on their own; ``"beats"`` are smoothed across.
    """

    times: Tensor
    lengths: Tensor
    unit: Unit = "segments"

    @classmethod
    def from_times(
        cls, songs: Sequence[Sequence[float] | np.ndarray], *, unit: Unit = "segments"
    ) -> Boundaries:
        """From one list of times per song. An (n, 2) array of intervals serves too."""
        rows = [np.unique(np.asarray(song, dtype=float)) for song in songs]
        if not rows or not all(np.isfinite(row).all() for row in rows):
            raise UsageError("boundaries must be finite times in seconds, one list per song")
        times = widen(torch.zeros(len(rows), max(map(len, rows))))
        for index, row in enumerate(rows):
            times[index, : len(row)] = torch.from_numpy(row)
        return cls(times, torch.tensor([len(row) for row in rows]), unit)


torch.export.register_dataclass(Boundaries, serialized_type_name="torchchord.Boundaries")


def regular_edges(durations: Tensor, count: int, hop: float) -> Tensor:
    """(batch, count + 1) edges every ``hop`` seconds, stopping at each song's duration."""
    steps = torch.arange(count + 1, device=durations.device, dtype=durations.dtype)
    return torch.minimum(steps * hop, durations[:, None])


def is_chroma(frames: Frames) -> bool:
    """Whether the values are pitch classes. Any 12 or 24 without another pitch axis count."""
    return frames.bins_per_octave is None and frames.values.shape[2] in (12, 24)


def frames_between(frames: Frames, start: int, stop: int) -> Frames:
    """The frames from index ``start`` up to ``stop``. Their edges keep their original times."""
    parts = {name: getattr(frames, name) for name in PER_FRAME}
    parts = {name: part[:, start:stop] for name, part in parts.items() if part is not None}
    lengths = (frames.lengths - start).clamp(0, stop - start)
    return replace(frames, lengths=lengths, edges=frames.edges[:, start : stop + 1], **parts)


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
    notes, onsets = (frames.notes, frames.onsets) if time else (None, None)
    return replace(frames, values=values, lengths=lengths, edges=edges, notes=notes, onsets=onsets)


def odd_width(seconds: float, hop: float) -> int:
    """The odd number of frames nearest to ``seconds``."""
    return max(1, 2 * round((seconds / hop - 1) / 2) + 1)
