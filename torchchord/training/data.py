"""A labelled folder as a ``torch.utils.data`` dataset."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from torchchord.chords.respelling import respelled
from torchchord.chords.transcription import Transcription
from torchchord.core.errors import InputWarning, UsageError
from torchchord.core.frames import Frames
from torchchord.core.public import public
from torchchord.core.tensors import with_tensors
from torchchord.core.transcription import excerpt
from torchchord.io.audio.files import read_audio
from torchchord.io.folders import walk
from torchchord.io.kinds import is_audio, is_features
from torchchord.io.labelled import find_labelled, read_song_labels
from torchchord.io.paths import StrPath
from torchchord.io.stored.chroma import read_chroma
from torchchord.io.stored.features import read_features
from torchchord.training.targets import transposed_frames

if TYPE_CHECKING:
    # A type checker would not let anyone read the attributes that ``Batch`` declares with it.
    T = TypeVar("T")
    InitVar = Annotated[T, "an attribute"]
else:
    from dataclasses import InitVar


@public
@dataclass(frozen=True, eq=False)
class Example:
    """One song: a (samples,) ``waveform`` or stored ``frames``, and its true chords."""

    name: str
    truth: Transcription
    waveform: Tensor | None = None
    frames: Frames | None = None
    #: The waveform's.
    sample_rate: int | None = None


@public
@dataclass(eq=False)
class Batch:
    """Padded (batch, samples) ``waveforms`` with their ``lengths``, or stored ``frames``."""

    names: list[str]
    # Lightning casts each field of a dataclass to the model's dtype, in which times could be off
    # by seconds. It does not see an ``InitVar``.
    truths: InitVar[Sequence[Transcription]] = ()
    waveforms: Tensor | None = None
    lengths: Tensor | None = None
    frames: InitVar[Frames | None] = None
    #: The waveforms' rate, to pass on to the model.
    sample_rate: int | None = None

    def __post_init__(self, truths: Sequence[Transcription], frames: Frames | None) -> None:  # type: ignore[override]
        self.truths, self.frames = truths, frames

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Batch:
        """The same batch on a device. Lightning calls this."""
        return self._with(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Batch:
        """What ``DataLoader(pin_memory=True)`` calls."""
        return self._with(lambda tensor: tensor.pin_memory())

    def _with(self, change: Callable[[Tensor], Tensor]) -> Batch:
        batch = with_tensors(self, change)
        batch.frames = None if self.frames is None else with_tensors(self.frames, change)
        return batch


class ChordDataset(Dataset[Example]):
    """Songs paired with label files by relative path. Those without labels get a warning.

    Args:
        folder: of recordings, or of stored features.
        labels: the folder of label files, if they are not beside the songs.
        sample_rate: every recording is brought to it.
        seconds: take an excerpt of this length, at a place that torch's generator draws.
        semitones: transpose the frames and their chords at random, at most this far up or down.
        source: ``audio``, ``features``, or ``nnls`` for ``bothchroma`` files. A folder that has
            features and no audio is read as ``features``.
    """

    def __init__(
        self,
        folder: StrPath,
        labels: StrPath | None = None,
        *,
        sample_rate: int = 44100,
        seconds: float | None = None,
        semitones: int = 0,
        source: str = "audio",
    ) -> None:
        if source not in ("audio", "features", "nnls"):
            raise UsageError(f"source must be audio, features or nnls, not {source!r}")
        if source == "audio" and _has_only_features(folder):
            source = "features"
        if seconds is not None and not seconds > 0:
            raise UsageError(f"seconds must be positive, not {seconds!r}")
        if semitones not in range(13) or (semitones and source == "audio"):
            raise UsageError("semitones must be a whole number from 0 to 12, and is not for audio")
        self.sample_rate, self.seconds, self.source = sample_rate, seconds, source
        self.semitones = int(semitones)
        found, unlabelled = find_labelled(folder, labels, source)
        for item in unlabelled:
            warnings.warn(f"{item.path}: no labels, so it is left out", InputWarning, stacklevel=2)
        # Labels are read now, so that a bad row does not end a run hours later.
        self._songs = [(item, read_song_labels(paths)) for item, paths in found]

    @property
    def paths(self) -> list[str]:
        """The file of each song."""
        return [item.path for item, _ in self._songs]

    def __len__(self) -> int:
        return len(self._songs)

    def __getitem__(self, index: int) -> Example:
        item, labels = self._songs[index]
        if self.source != "audio":
            frames = (read_chroma if self.source == "nnls" else read_features)(item.path)
            truth = labels.of_recording(float(frames.edges[0, -1]))
            if self.seconds is not None:
                frames, truth = _random_crop(frames, truth, self.seconds)
            if self.semitones:
                steps = torch.randint(-self.semitones, self.semitones + 1, (1, 1))
                frames, truth = (
                    transposed_frames(frames, steps),
                    respelled(truth, "fixed", int(steps)),
                )
            return Example(item.relative, truth, frames=frames)
        waveform, rate = read_audio(item.path, sample_rate=self.sample_rate)
        truth = labels.of_recording(len(waveform) / rate)
        if self.seconds is not None and (spare := len(waveform) - round(self.seconds * rate)) > 0:
            first = int(torch.randint(spare + 1, ()))
            waveform = waveform[first : first + len(waveform) - spare].clone()
            truth = _chords_between(truth, first / rate, first / rate + self.seconds)
        return Example(item.relative, truth, waveform, sample_rate=rate)


def _has_only_features(folder: StrPath) -> bool:
    paths = [os.path.join(folder, name) for name in walk(folder, lambda _: None)]
    return any(map(is_features, paths)) and not any(map(is_audio, paths))


def _chords_between(truth: Transcription, start: float, end: float) -> Transcription:
    """An excerpt whose times count from its start."""
    part = excerpt(truth, start, end)
    return Transcription(part.intervals - start, part.labels)


def _random_crop(
    frames: Frames, truth: Transcription, seconds: float
) -> tuple[Frames, Transcription]:
    """The frames that cover ``seconds`` from a random edge on, and their chords, timed from 0."""
    edges = frames.edges[0]
    first = int(torch.randint(max(1, int((edges <= edges[-1] - seconds).sum())), ()))
    frames = frames[0, first : int(torch.searchsorted(edges, edges[first] + seconds))]
    start, end = frames.edges[0, [0, -1]].tolist()
    return replace(frames, edges=frames.edges - start), _chords_between(truth, start, end)


def collate(examples: Sequence[Example]) -> Batch:
    """The ``collate_fn`` for a :class:`ChordDataset`."""
    names, truths = [e.name for e in examples], [e.truth for e in examples]
    waveforms = [e.waveform for e in examples if e.waveform is not None]
    if not waveforms:
        return Batch(names, truths, frames=Frames.batch([e.frames for e in examples if e.frames]))
    rate, *other_rates = {e.sample_rate for e in examples}
    if other_rates:
        raise UsageError(f"a batch must have one sample rate, not {rate} and {other_rates[0]}")
    lengths = torch.tensor([len(waveform) for waveform in waveforms])
    padded = pad_sequence(waveforms, batch_first=True)
    return Batch(names, truths, padded, lengths, sample_rate=rate)
