"""The default's network, from chroma and notes to chords, their bass and their tones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.errors import UsageError
from torchchord.scoring.known_chords import KNOWN, serving
from torchchord.scoring.note_reader import NoteReader
from torchchord.scoring.repeats import Repeats
from torchchord.scoring.trunk import Trunk, check_chroma, chroma_views, relative_weights
from torchchord.steps import Scored, Wanted
from torchchord.tensors import (
    TINY,
    checked_lengths,
    describe,
    full_precision,
    hold,
    leading,
    newest,
    unrolled,
    widen,
    zero_padding,
)

_NOTE_CHANNELS = 12
#: The logits of a pitch class: as the root of each known chord, the bass, a tone, and for no chord.
_HEADS = [len(KNOWN), 1, 1, 1]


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
    return leading(nn.functional.pad(values, (0, 0, 0, 0, 0, 1)), 2 * pairs).unflatten(
        1, (pairs, 2)
    )


def _heads(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(12, 2 * outputs, pairs) to the chords with N, the bass and the tones: (..., 2 * pairs)."""
    known, bass, tones, none = logits.view(12, sum(_HEADS), -1).split(_HEADS, 1)
    return torch.cat([known.transpose(0, 1).flatten(0, 1), none.mean(0)]), bass[:, 0], tones[:, 0]


def _by_pair(values: Tensor) -> Tensor:
    """(features, 2 * pairs), with all first frames ahead of the second, to (pairs, 2, features)."""
    return values.unflatten(1, (2, -1)).permute(2, 1, 0)


class NoteNetwork(Trunk):
    """Residual dilated convolutions over pairs of frames of 93 ms. It starts untrained.

    It reads NNLS chroma and, where it is given them, the notes that it was folded from.

    Args:
        vocabulary: the labels to score, of any tones. The weights are the same for every one.
        channels: features per pitch class.
        dilations: of each residual layer, in pairs of frames.
        repeats: let passages that sound alike share their chords' probabilities.
    """

    merge: Tensor
    tones: Tensor
    rivals: Tensor

    def __init__(
        self,
        vocabulary: str | Iterable[str] = "majmin",
        *,
        channels: int = 32,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 1),
        repeats: bool = True,
    ) -> None:
        super().__init__(10 + _NOTE_CHANNELS, channels, dilations, 2 * sum(_HEADS))
        self.reader = NoteReader(_NOTE_CHANNELS)
        self.repeats = Repeats() if repeats else None
        served = serving(vocabulary_labels(vocabulary))
        self.has_rivals = bool(served.rivals.sum() > len(served.rivals))
        for name, table in served._asdict().items():
            hold(self, name, table)

    def forward(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> Tensor:
        """(batch, time, 24) chroma to (batch, time, labels) log-probabilities, ``N`` last."""
        return self.chords_and_bass(chroma, lengths, notes)[0]

    def offer(
        self, chroma: Tensor, lengths: Tensor | None, wanted: Wanted, notes: Tensor | None = None
    ) -> Scored | None:
        """The bass note's probabilities too, if they are wanted."""
        if not wanted.bass:
            return None
        scores, logits = self.chords_and_bass(chroma, lengths, notes)
        return Scored(scores, logits.softmax(2))

    def chords_and_bass(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The chords' log-probabilities, and (batch, time, 12) logits of the bass note."""
        inputs, lengths = self._inputs(chroma, lengths, notes)
        outputs = unrolled(self._outputs(inputs, self._served))
        shares, bass = outputs.split([outputs.shape[2] - 12, 12], 2)
        if self.repeats is not None:
            pairs = zero_padding(shares, lengths).unflatten(1, (inputs.shape[3], 2))
            shares = unrolled(self.repeats(inputs[:, 2:6].permute(2, 0, 1, 3), pairs))
        shares = leading(shares, chroma.shape[1]).clamp_min(TINY)
        return shares.log().log_softmax(2), leading(bass, chroma.shape[1])

    def parts(
        self, chroma: Tensor, lengths: Tensor | None = None, notes: Tensor | None = None
    ) -> ChordParts:
        """Root, quality, bass and chord tones."""
        inputs, _ = self._inputs(chroma, lengths, notes)
        outputs = self._outputs(inputs, lambda logits: _by_pair(torch.cat(_heads(logits))))
        outputs = leading(unrolled(outputs), chroma.shape[1])
        known, none, bass, tones = widen(outputs).split([12 * len(KNOWN), 1, 12, 12], 2)
        known = known.unflatten(2, (-1, 12)).mT.contiguous()
        quality = known.log_softmax(3)
        root = torch.cat([known[..., 0] - quality[..., 0], none], 2)
        return ChordParts(root.log_softmax(2), quality, bass.log_softmax(2), tones)

    def score_newest(self, chroma: Tensor, notes: Tensor, count: int) -> Tensor:
        """The last ``count`` frames of ``forward`` for one song, without repeats.

        The work does not grow with the frames before them. The newest frame always ends a pair.
        """
        if chroma.shape[1] % 2:
            chroma, notes = (torch.cat([0 * part[:, :1], part], 1) for part in (chroma, notes))
        pairs = (count + 1) // 2 + self.radius
        line = self._inputs(chroma, None, notes, pairs)[0][:, :, 0]
        line = nn.functional.pad(line, (pairs - line.shape[2], self.radius))
        shares = self._along(line, self._served).flatten(0, 1)[None, -count:, :-12]
        return shares.clamp_min(TINY).log()

    def _inputs(
        self, chroma: Tensor, lengths: Tensor | None, notes: Tensor | None, pairs: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """(12, channels, batch, all or the last ``pairs``), and the lengths.

        A pair has one long-term chroma.
        """
        check_chroma(chroma)
        lengths = checked_lengths(lengths, chroma)
        views = newest(in_pairs(chroma_views(chroma, lengths)), pairs)
        first, second = views.permute(2, 4, 3, 0, 1).unbind(0)
        views = torch.cat([first, second[:, :4]], 1)
        if notes is None:
            return nn.functional.pad(views, (0, 0, 0, 0, 0, _NOTE_CHANNELS)), lengths
        shape = (*chroma.shape[:2], 2, 84)
        if not isinstance(notes, Tensor) or notes.shape != shape:
            raise UsageError(f"notes must be a tensor of shape {shape}, not {describe(notes)}")
        notes = zero_padding(notes.flatten(2), lengths).view(shape).to(views.dtype)
        notes = in_pairs(notes).mean(2)
        features, _ = self.reader(notes, pairs)
        return torch.cat([views, features], 1), lengths

    @full_precision
    def _served(self, logits: Tensor) -> Tensor:
        """(12, 2 * outputs, pairs) to (pairs, 2, labels + 12): probabilities, then the bass."""
        known, bass, tones = _heads(logits)
        shares = self.merge.T.to(known.dtype) @ relative_weights(known)
        if self.has_rivals:
            fits = relative_weights(self.tones.to(known.dtype) @ tones.clamp(-8, 8))
            shares = shares * (fits / (self.rivals.to(known.dtype) @ fits))
        return _by_pair(torch.cat([shares / shares.sum(0), bass]))
