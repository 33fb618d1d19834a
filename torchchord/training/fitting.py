"""What ``torchchord train`` does: fit the scorer and the temporal steps to labelled songs."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchchord.chords.transcription import Transcription
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames, frames_between
from torchchord.core.options import Progress
from torchchord.core.steps import Wanted
from torchchord.core.tensors import moved
from torchchord.model.recognizer import Recognizer, call_scorer, recognise, scorer_input
from torchchord.scoring.fitted import FittedScorer
from torchchord.scoring.network.trunk import Trunk
from torchchord.temporal.dncof import DNCOFCorrection
from torchchord.temporal.hmm.transitions import transitions_from_pairs
from torchchord.training.data import ChordDataset, collate
from torchchord.training.losses import frame_loss
from torchchord.training.targets import IGNORE, frame_targets

#: The share of passages that are taken from another song, and a passage's length in frames.
_SPLICED, _PASSAGE = 0.3, 32
#: The share of songs whose notes are hidden.
_HIDDEN = 0.5
_BATCH = 8
#: The network learns from excerpts of this many frames (24 s).
_EXCERPT = 256


def augmented(frames: Frames, targets: Tensor, generator: torch.Generator) -> tuple[Frames, Tensor]:
    """Splice in passages of another song, so that no song is learnt by heart, and often hide notes.

    Other tempi, equalisers and transpositions gain nothing: the shipped weights have seen them.
    """
    (batch, time), device = targets.shape, targets.device
    draws = moved(torch.rand(batch, time // _PASSAGE + 2, generator=generator), device)
    chosen = draws[:, 1:].repeat_interleave(_PASSAGE, 1)[:, :time] < _SPLICED
    chosen = chosen & frames.mask & frames.mask.roll(1, 0)

    def spliced(values: Tensor) -> Tensor:
        from_other = chosen.view(batch, time, *[1] * (values.ndim - 2))
        return torch.where(from_other, values.roll(1, 0), values)

    shown = (draws[:, 0] >= _HIDDEN).view(-1, 1, 1, 1)
    notes = None if frames.notes is None else spliced(frames.notes) * shown
    return frames.with_values(spliced(frames.values)).with_notes(notes), spliced(targets)


class TrainingSong(NamedTuple):
    """The scorer's input and its targets, as a batch of one."""

    frames: Frames
    targets: Tensor


@dataclass
class FitReport:
    """The share of the validation songs' labelled time that is right, before and after."""

    validation_songs: int
    before: float
    after: float
    #: Half the width of the change's 95 % interval over the songs; infinite for fewer than three.
    margin: float = math.inf
    #: Qualities with too few frames to be fitted.
    unseen: list[str] = field(default_factory=list)
    #: Whether every epoch scored worse than the starting weights, which are therefore kept.
    kept_start: bool = False


def prepare(model: Recognizer, frames: Frames, truth: Transcription) -> TrainingSong:
    frames = scorer_input(model, frames)
    frames = frames_between(frames, 0, max(1, int(frames.lengths)))
    return TrainingSong(frames, frame_targets(frames, [truth], model.labels))


def _batch(songs: Sequence[TrainingSong]) -> TrainingSong:
    targets = torch.nn.utils.rnn.pad_sequence([s.targets[0] for s in songs], True, IGNORE)
    return TrainingSong(Frames.batch([song.frames for song in songs]), targets)


@torch.no_grad()
def _seconds(model: Recognizer, songs: Sequence[TrainingSong]) -> np.ndarray:
    """(2, songs): the time that is right, and the time that is labelled."""
    parts = []
    for first in range(0, len(songs), _BATCH):
        frames, targets = _batch(songs[first : first + _BATCH])
        right = recognise(model, frames, None, Wanted()).path == targets
        parts.append((torch.stack([right, targets >= 0]) * frames.edges.diff(dim=1)).sum(2).cpu())
    return torch.cat(parts, 1).double().numpy()


def _share(seconds: np.ndarray) -> float:
    return float(seconds[0].sum() / (seconds[1].sum() or 1))


def accuracy(model: Recognizer, songs: Sequence[TrainingSong]) -> float:
    return _share(_seconds(model, songs))


def margin_of(before: np.ndarray, after: np.ndarray) -> float:
    """Student's interval for the change in a ratio of sums, from the songs' ``_seconds``."""
    gains, labelled = after[0] - before[0], before[1]
    if (count := np.count_nonzero(labelled)) < 3:
        return math.inf
    residuals = gains - labelled * gains.sum() / labelled.sum()
    error = math.sqrt(np.square(residuals).sum() * count / (count - 1)) / labelled.sum()
    return float(scipy.stats.t.ppf(0.975, count - 1) * error)


def fit_closed_form(model: Recognizer, songs: Sequence[TrainingSong]) -> list[str]:
    """Fit the scorer, and count the transitions of a system whose HMM is a trained one."""
    assert isinstance(model.scorer, FittedScorer)
    chroma = torch.cat([song.frames.values[0] for song in songs])
    unseen = model.scorer.fit(chroma, torch.cat([song.targets[0] for song in songs]))
    if any(isinstance(step, DNCOFCorrection) for step in model.temporal):
        pairs = torch.cat([torch.stack([t[0, :-1], t[0, 1:]], 1) for _, t in songs]).cpu()
        counted = transitions_from_pairs(pairs[(pairs >= 0).all(1)], tuple(model.labels))
        model.temporal[0].load_state_dict({"transitions": counted})
    return unseen


def _excerpts(song: TrainingSong) -> Iterator[TrainingSong]:
    for start in range(0, song.targets.shape[1], _EXCERPT):
        stop = start + _EXCERPT
        yield TrainingSong(frames_between(song.frames, start, stop), song.targets[:, start:stop])


def fit_by_gradient(
    model: Recognizer,
    training: Sequence[TrainingSong],
    validation: Sequence[TrainingSong],
    epochs: int,
    learning_rate: float | None,
    progress: Progress,
    on_epoch: Callable[[int, float], None],
) -> int:
    """Adam on the frame loss. Keeps the best epoch's weights, and returns that epoch's number.

    The number is 0 if the starting weights were best.
    """
    network = isinstance(model.scorer, Trunk)
    pieces = [piece for song in training for piece in _excerpts(song)] if network else training
    optimiser = torch.optim.Adam(model.parameters(), learning_rate or (3e-4 if network else 3e-2))
    generator = torch.Generator().manual_seed(0)
    steps = epochs * -(-len(pieces) // _BATCH)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, steps)
    best, best_epoch, state = accuracy(model, validation), 0, copy.deepcopy(model.state_dict())
    # The loss is taken on the network's own output, unless the temporal steps learn as well.
    scorer_alone = network and not any(p.requires_grad for p in model.temporal.parameters())
    wanted = Wanted(path=False, scores=True)
    for epoch in range(1, epochs + 1):
        for chosen in torch.randperm(len(pieces), generator=generator).split(_BATCH):
            frames, targets = _batch([pieces[index] for index in chosen.tolist()])
            if network:
                frames, targets = augmented(frames, targets, generator)
            if scorer_alone:
                scores: Tensor | None = call_scorer(model.scorer, frames, wanted).scores
            else:
                scores = recognise(model, frames, None, wanted).scores
            assert scores is not None
            if not network:
                # A template method hears N by level alone, which no gradient can change.
                targets = targets.masked_fill(targets == len(model.labels) - 1, IGNORE)
            optimiser.zero_grad()
            frame_loss(scores, targets).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0)
            optimiser.step()
            schedule.step()
            progress("training", schedule.last_epoch, steps)
        on_epoch(epoch, score := accuracy(model, validation))
        if score >= best:
            best, best_epoch, state = score, epoch, copy.deepcopy(model.state_dict())
    model.load_state_dict(state)
    return best_epoch


def fit(
    model: Recognizer,
    dataset: ChordDataset,
    kept_back: ChordDataset | None = None,
    *,
    device: torch.device | str = "cpu",
    epochs: int = 5,
    learning_rate: float | None = None,
    progress: Progress = lambda stage, done, total: None,
    on_epoch: Callable[[int, float], None] = lambda epoch, score: None,
) -> FitReport:
    """Fit ``model`` in place, and validate it on ``kept_back``.

    Without ``kept_back`` every fifth song validates, or all songs if there are fewer than five.
    ``on_epoch`` is told each epoch's number, from 1, and its validation score.
    """
    closed_form = isinstance(model.scorer, FittedScorer)
    learning = any(parameter.requires_grad for parameter in model.parameters())
    if any(parameter.requires_grad for parameter in model.features.parameters()):
        raise UsageError(
            "train computes features once, so a front end trains only in your own loop"
        )
    if not closed_form and not learning:
        raise UsageError("nothing to train; name the parts, as in --set trainable=templates")
    model.to(device)
    songs = _prepared(model, dataset, device, progress)
    if not any((song.targets >= 0).any() for song in songs):
        raise UsageError("none of the labels is in the vocabulary, so there is nothing to learn")
    training = [song for index, song in enumerate(songs) if index % 5 != 4]
    validation = songs[4::5] or songs
    if kept_back is not None:
        training, validation = songs, _prepared(model, kept_back, device, progress)
    before = _seconds(model, validation)
    unseen = fit_closed_form(model, training) if closed_form else []
    best_epoch = learning and fit_by_gradient(
        model, training, validation, epochs, learning_rate, progress, on_epoch
    )
    kept_start = not (closed_form or best_epoch)
    after = _seconds(model, validation)
    margin = margin_of(before, after)
    return FitReport(len(validation), _share(before), _share(after), margin, unseen, kept_start)


@torch.no_grad()
def _prepared(
    model: Recognizer, dataset: ChordDataset, device: torch.device | str, progress: Progress
) -> list[TrainingSong]:
    songs = []
    for index in range(len(dataset)):
        batch = collate([dataset[index]]).to(device)
        frames = batch.frames or model.features(batch.waveforms, sample_rate=batch.sample_rate)
        songs.append(prepare(model, frames, batch.truths[0]))
        progress("reading", index + 1, len(dataset))
    return songs
