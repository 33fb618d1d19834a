"""The default method's network, from chroma and notes to chords, their bass and their tones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.errors import UsageError
from torchchord.core.public import public
from torchchord.core.steps import Scored, Wanted
from torchchord.core.tensors import (
    TINY,
    checked_lengths,
    describe,
    full_precision,
    leading,
    register,
    relative_exp,
    unrolled,
    widen,
    zero_padding,
)
from torchchord.kernels.blocks import with_margins
from torchchord.scoring.network.note_reader import REACH, NoteReader
from torchchord.scoring.network.repeats import Repeats, harmony
from torchchord.scoring.network.trunk import ChromaViews, Trunk, chord_logits, chroma_views
from torchchord.scoring.network.vocabulary_mapping import KNOWN, vocabulary_mapping

_NOTE_CHANNELS = 12


class _Heads(NamedTuple):
    """The logits of each pitch class: (..., 12), or (..., qualities, 12)."""

    #: For the pitch class being the root of each known quality.
    qualities: Tensor
    bass: Tensor
    tones: Tensor
    no_chord: Tensor

    @classmethod
    def of(cls, logits: Tensor) -> _Heads:
        return cls(logits[..., : len(KNOWN), :], *logits[..., len(KNOWN) :, :].unbind(-2))


@public
class ChordParts(NamedTuple):
    """What the network hears in each frame, whatever the vocabulary. Pitch classes start at C.

    Attributes:
        root: (batch, time, 13) log-probabilities, with no chord last.
        quality: (batch, time, 12, 16) log-probabilities, given each root: the qualities of
            ``full``, then a bare fifth that stands for a major chord, and one for a minor chord.
        bass: (batch, time, 12) log-probabilities.
        tones: (batch, time, 12) logits that each pitch class is in the chord.
    """

    root: Tensor
    quality: Tensor
    bass: Tensor
    tones: Tensor


def in_pairs(values: Tensor) -> Tensor:
    """(batch, time, channels, size) to (batch, pairs, 2, channels, size), filled up with zeros."""
    pairs = (values.shape[1] + 1) // 2
    padded = nn.functional.pad(values, (0, 0, 0, 0, 0, 1))
    return leading(padded, 2 * pairs).unflatten(1, (pairs, 2))


def _chroma_inputs(chroma: Tensor, lengths: Tensor | None) -> tuple[Tensor, ChromaViews]:
    """The (batch, pairs, 10, 12) inputs, and the views of each pair's first frame."""
    views = [in_pairs(view).unbind(2) for view in chroma_views(chroma, lengths)]
    first, second = (ChromaViews(*frame) for frame in zip(*views, strict=True))
    return torch.cat([*first, second.compressed, second.peak_scaled], 2), first


def _by_frame(logits: Tensor) -> Tensor:
    """(batch, pairs, 2 * heads, 12), with two outputs a head, to (batch, pairs, 2, heads, 12)."""
    return torch.einsum("bthfp->btfhp", logits.unflatten(2, (-1, 2)))


class NoteNetwork(Trunk):
    """Residual dilated convolutions over pairs of frames of 93 ms. It starts untrained.

    It reads NNLS chroma and, if they are given, the notes that the chroma was folded from.

    Args:
        vocabulary: the labels to score, of any tones. Every vocabulary uses the same weights.
        channels: features per pitch class.
        dilations: of each residual layer, in pairs of frames.
        repeats: let passages that sound alike share their chords' probabilities.
    """

    merge: Tensor
    tones: Tensor
    rivals: Tensor
    triads: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        channels: int = 32,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 1),
        repeats: bool = True,
    ) -> None:
        super().__init__(10 + _NOTE_CHANNELS, channels, dilations, 2 * (len(KNOWN) + 3))
        self.reader = NoteReader(_NOTE_CHANNELS)
        self.repeats = Repeats() if repeats else None
        mapping = vocabulary_mapping(vocabulary_labels(vocabulary))
        self.has_rivals = bool(mapping.rivals.sum() > len(mapping.rivals))
        for name, table in mapping._asdict().items():
            register(self, name, table)

    def forward(
        self,
        chroma: Tensor,
        lengths: Tensor | None = None,
        notes: Tensor | None = None,
        *,
        wanted: Wanted | None = None,
    ) -> Tensor | Scored:
        """(batch, time, 24) chroma to (batch, time, labels) log-probabilities, ``N`` last."""
        if wanted and wanted.newest and not wanted.bass and notes is not None:
            return self._newest_scores(chroma, notes, min(wanted.newest, chroma.shape[1]))
        return super().forward(chroma, lengths, notes, wanted=wanted)

    def chords_and_bass(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The chords' log-probabilities, and (batch, time, 12) logits of the bass note."""
        inputs, views = self._inputs(chroma, lengths, notes)
        probabilities, bass = self._outputs(inputs, self._read_out)
        probabilities, bass = unrolled(probabilities), unrolled(bass)
        if self.repeats is not None:
            real = zero_padding(probabilities, checked_lengths(lengths, chroma))
            pairs = real.unflatten(1, (inputs.shape[1], 2))
            probabilities = unrolled(self.repeats(harmony(views), pairs, self.triads))
        time = chroma.shape[1]
        scores = leading(probabilities, time).clamp_min(TINY).log().log_softmax(2)
        return scores, leading(bass, time)

    def _inputs(
        self, chroma: Tensor, lengths: Tensor | None, notes: Tensor | None
    ) -> tuple[Tensor, ChromaViews]:
        """(batch, pairs, 22, 12), and the views of each pair's first frame."""
        inputs, first = _chroma_inputs(chroma, lengths)
        if notes is None:
            return nn.functional.pad(inputs, (0, 0, 0, _NOTE_CHANNELS)), first
        shape = (*chroma.shape[:2], 2, 84)
        if not isinstance(notes, Tensor) or notes.shape != shape:
            raise UsageError(f"notes must be a tensor of shape {shape}, not {describe(notes)}")
        notes = zero_padding(notes.flatten(2), checked_lengths(lengths, chroma)).view(shape)
        notes = in_pairs(notes.to(inputs.dtype)).mean(2)  # frees the larger copy
        features, _ = self.reader(notes)
        return torch.cat([inputs, features], 2), first

    @full_precision
    def _read_out(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The (batch, pairs, 2, labels) probabilities, and (batch, pairs, 2, 12) bass logits."""
        heads = _Heads.of(_by_frame(logits))
        known = relative_exp(chord_logits(heads.qualities, heads.no_chord), -50)
        weights = known @ self.merge.to(logits.dtype)
        if self.has_rivals:
            fits = relative_exp(heads.tones.clamp(-8, 8) @ self.tones.T.to(logits.dtype), -50)
            weights = weights * (fits / (fits @ self.rivals.to(logits.dtype)))
        return weights / weights.sum(3, keepdim=True), heads.bass.contiguous()

    def parts(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> ChordParts:
        """Root, quality, bass and chord tones."""
        logits = unrolled(self._outputs(self._inputs(chroma, lengths, notes)[0], _by_frame))
        heads = _Heads.of(widen(leading(logits, chroma.shape[1])))
        known = heads.qualities.mT.contiguous()
        quality = known.log_softmax(3)
        root = torch.cat([known[..., 0] - quality[..., 0], heads.no_chord.mean(2, keepdim=True)], 2)
        return ChordParts(root.log_softmax(2), quality, heads.bass.log_softmax(2), heads.tones)

    def embed(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> Tensor:
        """(batch, time, 12 * channels): the last hidden layer, by pitch class from C.

        The two frames of a pair have the same features, and padding has zeros.
        """

        def hidden(inputs: Tensor) -> Tensor:
            return torch.einsum("bpct->btpc", self._hidden(inputs))

        pairs = with_margins(hidden, 1024, self._inputs(chroma, lengths, notes)[0], self.radius)
        frames = torch.arange(chroma.shape[1], device=chroma.device)
        features = pairs.flatten(2).index_select(1, frames // 2)
        return zero_padding(features, checked_lengths(lengths, chroma))

    def _newest_scores(self, chroma: Tensor, notes: Tensor, count: int) -> Tensor:
        """The scores of the last ``count`` frames alone, without sharing between repeats.

        The layers run only where those frames need them. The newest frame always ends a pair.
        """
        if chroma.shape[1] % 2:
            chroma, notes = (torch.cat([0 * part[:, :1], part], 1) for part in (chroma, notes))
        pairs = (count + 1) // 2 + self.radius
        features, _ = self.reader(in_pairs(notes[:, -2 * (pairs + REACH) :]).mean(2))
        inputs, _ = _chroma_inputs(chroma, None)
        inputs = torch.cat([inputs[:, -pairs:], features[:, -pairs:]], 2)
        inputs = nn.functional.pad(inputs, (0, 0, 0, 0, pairs - inputs.shape[1], self.radius))
        probabilities, _ = self._read_out(self._logits(inputs))
        return unrolled(probabilities)[:, -count:].clamp_min(TINY).log()
