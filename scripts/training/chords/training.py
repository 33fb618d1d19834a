"""The recipe behind the shipped network: its losses and its optimiser."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from scripts.training.chords import teacher
from scripts.training.chords.crops import Crops
from scripts.training.chords.targets import BASS, NONE, QUALITIES, ROOT, TONES, TRIADS
from scripts.training.loop import Draw, Muon, in_bfloat16, minimise
from torchchord.core.tensors import valid_mask
from torchchord.scoring.network.note_network import ChordParts, NoteNetwork, in_pairs

#: A crop's last frames have no future, like the newest frames of live audio, and count for more.
_LAST_FRAMES, _LAST_WEIGHT = 4, 5.0
#: The weights of the cross-entropies, whether labels are hard or soft.
_CHORD_WEIGHT, _BASS_WEIGHT, _TONES_WEIGHT = 1.2, 0.3, 0.08
#: The weight of the loss that makes major and minor equally likely for a bare fifth without a key.
_DOUBT_WEIGHT = 0.5
_NOTES_WEIGHT = 0.02


def _members(sets: Tensor, size: int) -> Tensor:
    return (sets[..., None] >> torch.arange(size, device=sets.device)) % 2 == 1


def _mean(loss: Tensor, labelled: Tensor) -> Tensor:
    weights = labelled.float()
    weights[:, -_LAST_FRAMES:] *= _LAST_WEIGHT
    return (loss * weights).sum() / weights.sum().clamp_min(1)


def chord_loss(parts: ChordParts, crops: Crops) -> Tensor:
    """The mean over labelled frames. Any quality in a label's set is right."""
    codes = crops.codes.long()
    labelled = valid_mask(crops.lengths, codes.shape[1]) & (codes[..., ROOT] >= 0)
    root = codes[..., ROOT].clamp_min(0)
    loss = -_CHORD_WEIGHT * parts.root.gather(2, root[..., None])[..., 0]
    index = (root % 12)[..., None, None].expand(-1, -1, 1, parts.quality.shape[3])
    quality = parts.quality.gather(2, index)[:, :, 0]
    # Mistaking the triad is the worse fault, so it is paid for once more.
    for column in (QUALITIES, TRIADS):
        others = ~_members(codes[..., column], quality.shape[2]) & (root != NONE)[..., None]
        loss = loss - _CHORD_WEIGHT / 2 * quality.masked_fill(others, -50).logsumexp(2)
    bare = _members(codes[..., QUALITIES], quality.shape[2])[..., -2:].all(2) & (
        crops.roll is not None
    )
    loss = loss - _DOUBT_WEIGHT * bare * quality[..., -2:].log_softmax(2).mean(2)
    bass, tones = codes[..., BASS], _members(codes[..., TONES], 12).float()
    loss = loss - _BASS_WEIGHT * parts.bass.gather(2, bass.clamp_min(0)[..., None])[..., 0] * (
        bass >= 0
    )
    wrong_tones = binary_cross_entropy_with_logits(parts.tones, tones, reduction="none").sum(2)
    loss = loss + _TONES_WEIGHT * wrong_tones * (codes[..., TONES] >= 0)
    return _mean(loss, labelled)


def soft_loss(parts: ChordParts, labels: Tensor) -> Tensor:
    """The same cross-entropies, to a teacher's soft labels."""
    chords, no_chord = labels[:, :, : teacher.NO_CHORD].mT, labels[:, :, teacher.NO_CHORD]
    roots = torch.cat([chords.sum(3), no_chord.sum(2, keepdim=True)], 2)
    loss = -_CHORD_WEIGHT * ((roots * parts.root).sum(2) + (chords * parts.quality).sum((2, 3)))
    loss = loss - _BASS_WEIGHT * (labels[:, :, teacher.BASS] * parts.bass).sum(2)
    tones = labels[:, :, teacher.TONES]
    wrong_tones = binary_cross_entropy_with_logits(parts.tones, tones, reduction="none").sum(2)
    return _mean(loss + _TONES_WEIGHT * wrong_tones, torch.ones_like(loss))


def note_loss(sounding: Tensor, notes: Tensor, roll: Tensor) -> Tensor:
    """Of the reader's (batch, pairs, 84) logits, wherever it has notes to read.

    The piano ``roll`` has its notes in the same order.
    """
    heard = in_pairs(notes).flatten(2).amax(2) > 0
    targets = in_pairs(roll[:, :, None].float()).mean(2)[:, :, 0]
    wrong = binary_cross_entropy_with_logits(sounding, targets, reduction="none").sum(2)
    return (wrong * heard).sum() / heard.sum().clamp_min(1)


def crops_loss(network: NoteNetwork, crops: Crops) -> Tensor:
    crops, sounding = crops.to(network.mixers.device), {}

    def keep(_: object, __: object, out: tuple[Tensor, Tensor]) -> None:
        sounding[threading.get_ident()] = out[1]  # Other threads run the same reader.

    with network.reader.register_forward_hook(keep), in_bfloat16():
        parts = network.parts(crops.chroma, crops.lengths, crops.notes)
    if crops.soft_labels is not None:
        return soft_loss(parts, crops.soft_labels)
    loss = chord_loss(parts, crops)
    if crops.roll is None:
        return loss
    roll = crops.roll[..., network.reader.order]
    return loss + _NOTES_WEIGHT * note_loss(sounding[threading.get_ident()], crops.notes, roll)


def train(
    network: NoteNetwork,
    draws: list[Draw[Crops]],
    steps: int,
    checkpoint: Path,
    *,
    lr_scale: float = 1.0,
    threads: int = 1,
    score: Callable[[], str] = str,
) -> None:
    """Trains the chord network with ``minimise``. ``lr_scale`` scales the learning rates."""
    kernels = [layer.weight for layer in (network.entry, *network.layers)]
    reader = list(network.reader.parameters())
    others = [p for p in network.parameters() if all(p is not q for q in (*kernels, *reader))]
    peaks = {
        Muon(kernels, 0.02, 0.03): 0.02 * lr_scale,
        torch.optim.AdamW(others, weight_decay=0.05): 4e-3 * lr_scale,
        torch.optim.AdamW(reader, weight_decay=0.005): 8e-3 * lr_scale,
    }
    loss = functools.partial(crops_loss, network)
    minimise(network, peaks, loss, draws, steps, checkpoint, threads=threads, score=score)
