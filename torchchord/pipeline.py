"""Runs the three steps: features, scoring, time."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.errors import UsageError
from torchchord.features.beat_chroma import BeatChroma
from torchchord.features.beats import chroma_change, track_beats
from torchchord.features.pooling import Boundaries, pool, regrid
from torchchord.frames import Frames, cleaned
from torchchord.scoring.chroma import silent_frames, with_no_chord
from torchchord.scoring.network import ChordNetwork
from torchchord.temporal.em import ChordPrior
from torchchord.temporal.merge import MergeChords
from torchchord.temporal.segments import to_transcription
from torchchord.temporal.step import FLOOR, Decoder, best_path
from torchchord.tensors import check_floats, describe, widen, zero_padding
from torchchord.transcription import Transcription


@dataclass(frozen=True, eq=False)
class Recognition:
    """What a recogniser finds in a batch.

    Attributes:
        scores: (batch, time, labels) finite log-probabilities; None if they were not asked for.
        path: (batch, time) label indices, -1 on padding.
        lengths: (batch,) frames.
        edges: (batch, time + 1) seconds.
        chord_probabilities: (batch, labels), the EM's estimate for each song; None without an EM.
        bass: (batch, time, 12) evidence for each bass note; None without ``inversions``.
        confidence: (batch, time), the probability of the path's label before any last HMM, whose
            marginals are nearly always certain; None without ``scores``.
    """

    scores: Tensor | None
    path: Tensor
    lengths: Tensor
    edges: Tensor
    chord_probabilities: Tensor | None = None
    bass: Tensor | None = None
    confidence: Tensor | None = None


torch.export.register_dataclass(Recognition, serialized_type_name="torchchord.Recognition")


class Recognizer(nn.Module):
    """A chord recogniser from three kinds of step. Any of them can be replaced afterwards.

    Args:
        features: ``(waveforms, lengths)`` to :class:`Frames`.
        scorer: (batch, time, features) to a log-score per chord, with or without a last one for
            ``N``. It gets ``lengths`` too if its ``forward`` has an argument of that name.
        temporal: steps from :class:`Frames` of log-scores to the same, in order.
        vocabulary: a name, or qualities and chords.
        silence: a frame at or under this share of its song's mean level is ``N``. None turns
            that off.
        hop: the hop that the scorer was trained at. Other frames are brought to it, and segments
            are pooled after scoring rather than before.
        inversions: add the bass to finished segments.
    """

    def __init__(
        self,
        features: nn.Module,
        scorer: nn.Module,
        temporal: Sequence[nn.Module] = (),
        *,
        vocabulary: str | Iterable[str] = "majmin",
        silence: float | None = 0.05,
        hop: float | None = None,
        inversions: bool = False,
    ) -> None:
        super().__init__()
        self.features, self.scorer, self.temporal = features, scorer, nn.ModuleList(temporal)
        self.labels = list(vocabulary_labels(vocabulary))
        self.silence, self.hop, self.inversions = silence, hop, inversions
        #: The method and options that ``torchchord.recognizer`` built this from.
        self.recipe: tuple[str, dict[str, Any]] | None = None

    def forward(
        self,
        waveforms: Tensor,
        lengths: Tensor | None = None,
        *,
        segments: Boundaries | None = None,
        scores: bool = True,
    ) -> Recognition:
        """Recognise (batch, samples) waveforms. ``scores=False`` spares what the path can spare."""
        if segments is not None and isinstance(self.features, BeatChroma):
            frames = self.features._finish_unpooled(self.features._analyse(waveforms, lengths))
        else:
            frames = self.features(waveforms, lengths)
        return self.decode(frames, segments=segments, scores=scores)

    def decode(
        self, frames: Frames, *, segments: Boundaries | None = None, scores: bool = True
    ) -> Recognition:
        """The scoring and temporal steps alone, on ``features``' output or chroma of your own."""
        return self._smooth(*self._score(frames, segments), scores=scores)

    def _smooth(self, scored: Frames, bass: Tensor | None, *, scores: bool) -> Recognition:
        path, probabilities, undecoded, result = None, None, None, scored
        for index, step in enumerate(self.temporal):
            if isinstance(step, ChordPrior):
                result, probabilities = step.estimate(result)
            elif isinstance(step, Decoder) and index == len(self.temporal) - 1:
                path, soft = step.decode(result, scores=scores)
                undecoded, result = result.values, soft or result
            else:
                result = step(result)
                if not isinstance(result, Frames):
                    raise UsageError(f"a temporal step must return Frames, not {describe(result)}")
        path = best_path(result) if path is None else path
        log_probabilities = confidence = None
        if scores:
            values = zero_padding(result.values, result.lengths)
            log_probabilities = values.log_softmax(2).clamp_min(FLOOR)
            evidence = values if undecoded is None else zero_padding(undecoded, result.lengths)
            confidence = evidence.softmax(2).gather(2, path.clamp_min(0)[..., None])[..., 0]
        return Recognition(
            log_probabilities, path, result.lengths, result.edges, probabilities, bass, confidence
        )

    def _scorer_input(self, frames: Frames, segments: Boundaries | None) -> Frames:
        frames = cleaned(frames)
        if self.hop is not None:
            return frames if abs(frames.hop / self.hop - 1) < 0.02 else regrid(frames, self.hop)
        if segments is None and frames.unit == "frames" and isinstance(self.features, BeatChroma):
            segments = track_beats(chroma_change(frames))
        return frames if segments is None else pool(frames, segments)

    def _score(self, frames: Frames, segments: Boundaries | None) -> tuple[Frames, Tensor | None]:
        frames = self._scorer_input(frames, segments)
        values, bass = self._call_scorer(frames)
        states = len(self.labels)
        for step in self.temporal:
            states = step.scored if isinstance(step, MergeChords) else states
        check_floats(values, "the scorer's output", "batch", "time", "chords")
        expected = (*frames.values.shape[:2], states)
        if values.shape[:2] != expected[:2] or values.shape[2] not in (states - 1, states):
            raise UsageError(
                f"the scorer must return shape {expected}, or one chord fewer to leave out N, "
                f"not {tuple(values.shape)}"
            )
        silent = silent_frames(frames.values, frames.lengths, self.silence)
        values = with_no_chord(widen(values), silent, has_column=values.shape[2] == states)
        if self.hop is None or segments is None:
            return frames.with_values(values), bass
        if bass is not None:
            bass = pool(frames.with_values(bass), segments).values
        # Averaging probabilities keeps a few silent frames from outvoting the rest.
        shares = pool(frames.with_values(values.softmax(2)), segments)
        return shares.with_values(shares.values.clamp_min(1e-20).log()), bass

    def _call_scorer(self, frames: Frames) -> tuple[Tensor, Tensor | None]:
        """The scorer's output, and the evidence for each bass note if inversions are wanted."""
        values, bass = frames.values, None
        if self.inversions and isinstance(self.scorer, ChordNetwork):
            scores, logits = self.scorer.chords_and_bass(values, frames.lengths)
            return scores, logits.softmax(2)
        if self.inversions:
            if values.shape[2] != 24:
                raise UsageError(f"inversions need 24 values per frame, not {values.shape[2]}")
            bass = values[..., 12:]
        if "lengths" in inspect.signature(self.scorer.forward).parameters:
            return self.scorer(values, lengths=frames.lengths), bass
        return self.scorer(values), bass

    def transcriptions(self, out: Recognition) -> list[Transcription]:
        """Each song's finished segments, with confidences if ``out`` has scores."""
        return self._transcriptions(out, None)

    def _transcriptions(
        self, out: Recognition, durations: Sequence[float] | None
    ) -> list[Transcription]:
        """``durations`` are exact, where the edges are only float32."""
        columns = [out.edges[:, :-1, None], out.edges[:, 1:, None], out.path[..., None]]
        if out.confidence is not None:
            columns.append(out.confidence[..., None])
        if out.bass is not None:
            columns.append(out.bass)
        # One table means one copy to the host, and so one wait for the device.
        table = torch.cat([column.detach().to(out.edges.dtype) for column in columns], 2).cpu()
        songs = []
        for index, rows in enumerate(table.double().numpy()):
            rows = rows[rows[:, 2] >= 0]
            end = rows[-1:, 1] if durations is None else durations[index]
            songs.append(
                to_transcription(
                    rows[:, 2].astype(int),
                    np.r_[rows[:, 0], end],
                    self.labels,
                    None if out.confidence is None else rows[:, 3],
                    None if out.bass is None else rows[:, -12:],
                )
            )
        return songs
