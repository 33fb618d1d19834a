"""Runs the three steps: features, scoring, time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

# These two imports register the custom operators that a saved export may need.
import torchchord.features.beats
import torchchord.temporal.hmm.recurrences  # noqa: F401
from torchchord.chords.transcription import Transcription
from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.constants import allocate_constants, real_tensors, to_defaults
from torchchord.core.errors import UsageError
from torchchord.core.frames import Boundaries, Frames, cleaned, frames_between, is_chroma
from torchchord.core.metre import NO_OVERRIDES, Overrides
from torchchord.core.pickling import RebuiltModule, first_float
from torchchord.core.public import public
from torchchord.core.steps import FeatureStep, Scored, Smoothed, Wanted, call_step
from torchchord.core.tensors import (
    Lengths,
    check_floats,
    describe,
    moved,
    valid_mask,
    widen,
    zero_padding,
)
from torchchord.features.front_end import FrontEnd
from torchchord.features.pooling import pool, regrid
from torchchord.features.spectra import CQT, Notes
from torchchord.model import shipped
from torchchord.model.confidence import with_tuning_doubt
from torchchord.model.old_weights import make_room
from torchchord.model.recognition import Recognition, transcriptions, with_confidence
from torchchord.music.beats.bars import find_beats
from torchchord.music.beats.tracker import BeatTracker
from torchchord.music.key import KeyFinder
from torchchord.music.triads import Triads, with_best_path
from torchchord.scoring.chroma import silent_frames, with_no_chord
from torchchord.scoring.fitted import FittedScorer
from torchchord.scoring.templates import TemplateFit, TrebleBassTemplates
from torchchord.temporal.changes import fine_edges
from torchchord.temporal.step import FLOOR, best_path

#: The parts whose weights are shipped constants. Neither a pickle nor a ``state_dict`` holds them.
_SHIPPED_PARTS = ("triads", "key_finder", "beat_tracker")


@public
class Recognizer(nn.Module):
    """A chord recogniser from three kinds of step. Any of them can be replaced afterwards.

    Args:
        features: a :class:`FeatureStep`, or any module from ``(waveforms, lengths)`` to frames.
        scorer: a :class:`ScoringStep`, or any module from (batch, time, features) to a log-score
            per chord. It gets ``lengths`` and ``notes`` too if its ``forward`` has those names.
        temporal: each a :class:`TemporalStep`, or any module from frames to frames, in order.
        vocabulary: a name, or qualities and chords.
        silence: a frame at or under this share of its song's mean level is ``N``. None turns
            that off.
        hop: the hop that the scorer was trained at. Frames of another hop are resampled to it,
            and segments are pooled after scoring rather than before.
        inversions: add the bass to finished segments.
        fine_edges: place each change more finely than a frame. The scorer must be calibrated.
        beats: ``"auto"`` also finds the beats and bars. The features must be chroma. A front end
            from ``torchchord.features`` then adds ``onsets`` to them.
    """

    triads: Triads
    key_finder: KeyFinder
    beat_tracker: BeatTracker | None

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
        fine_edges: bool = False,
        beats: str | None = None,
    ) -> None:
        super().__init__()
        self.features, self.scorer, self.temporal = features, scorer, nn.ModuleList(temporal)
        self.labels = list(vocabulary_labels(vocabulary))
        self.silence, self.hop, self.inversions = silence, hop, inversions
        self.fine_edges = fine_edges
        #: The method and options that ``torchchord.recognizer`` built this from.
        self.recipe: tuple[str, dict[str, Any]] | None = None
        self._add_shipped_parts(with_beats=False)
        add_beats(self, beats)

    def _add_shipped_parts(self, *, with_beats: bool, like: Tensor | None = None) -> None:
        with real_tensors():
            tracker = shipped.beat_tracker() if with_beats else None
            parts = Triads(self.labels), shipped.key_finder(), tracker
        for name, part in zip(_SHIPPED_PARTS, parts, strict=True):
            if part is not None:
                part.train(self.training)
                part = to_defaults(part) if like is None else part.to(like)
            self.register_module(name, part)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        steps = {name: part for name, part in self._modules.items() if name not in _SHIPPED_PARTS}
        like = next((constant.new_empty(0) for constant in self.key_finder.buffers()), None)
        shipped_parts = {"with_beats": self.beat_tracker is not None, "like": like}
        return state | {"_modules": steps, "shipped parts": shipped_parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        shipped_parts = state.pop("shipped parts", {"with_beats": False})
        super().__setstate__(state)
        self._add_shipped_parts(**shipped_parts)

    def forward(
        self,
        waveforms: Tensor,
        lengths: Lengths | None = None,
        *,
        segments: Boundaries | None = None,
        scores: bool = True,
        sample_rate: int | None = None,
    ) -> Recognition:
        """Recognise a batch. ``waveforms``, ``lengths`` and ``sample_rate`` go to the front end.

        ``scores=False`` skips the key, and all other work that the path and beats do not need.
        """
        wanted = Wanted(fixed_hop=segments is not None or self.beat_tracker is not None)
        frames = call_step(
            self.features, waveforms, lengths, sample_rate=sample_rate, wanted=wanted
        )
        return self.decode(frames, segments=segments, scores=scores)

    def decode(
        self, frames: Frames, *, segments: Boundaries | None = None, scores: bool = True
    ) -> Recognition:
        """The scoring and temporal steps alone, on ``features``' output or chroma of your own."""
        if segments is not None and self.beat_tracker is not None:
            raise UsageError("a model that finds beats takes no segments; build it without beats")
        wanted = Wanted(
            scores=scores,
            confidence=scores,
            chord_probabilities=True,
            bass=self.inversions,
            key=scores,
            beats=self.beat_tracker is not None,
        )
        return recognise(self, frames, segments, wanted)

    def transcriptions(self, out: Recognition) -> list[Transcription]:
        """Each song's finished segments, with confidences and keys if ``out`` has scores.

        If ``out`` has beats, the chords are decided again on them, as ``transcribe`` does.
        """
        from torchchord.model.on_beats import Tracked, on_beats  # That module imports this one.

        songs = transcriptions(out, self.labels)
        if out.features is not None and out.scored is not None:
            wanted = Wanted(confidence=out.confidence is not None, bass=self.inversions)
            with torch.no_grad():
                songs = on_beats(self, out.features, Tracked((out.scored, out.bass), songs), wanted)
        return [with_tuning_doubt(song, self.features) for song in songs]

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *others: Any) -> None:  # type: ignore[override]
        # This overrides a method, because a load hook would put its private name into pickles.
        make_room(self, state, prefix)
        allocate_constants(self, state, metadata)
        super()._load_from_state_dict(state, prefix, metadata, *others)


def add_beats(model: Recognizer, beats: str | None = "auto") -> Recognizer:
    """Give the model a beat tracker, and make the front end add the onsets for the tracker."""
    if beats is None:
        return model
    if not (isinstance(beats, str) and beats == "auto"):
        raise UsageError(f"a model's beats must be 'auto' or None, not {beats!r}")
    if isinstance(model.features, CQT | Notes):
        raise UsageError(f"the beat tracker reads chroma, not {type(model.features).__name__}")
    if isinstance(model.features, FrontEnd) and hasattr(model.features, "bands"):
        model.features.with_onsets = True
    with real_tensors():
        tracker = shipped.beat_tracker()
    model.beat_tracker = tracker.to(first_float(model.key_finder)).train(model.training)
    return model


def recognise(
    model: Recognizer, frames: Frames, segments: Boundaries | None, wanted: Wanted
) -> Recognition:
    """Score the features and decide on the chords. Only the ``wanted`` parts are computed."""
    return decide(model, frames, *score(model, frames, segments, wanted), wanted)


def decide(
    model: Recognizer,
    frames: Frames,
    scored: Frames,
    bass: Tensor | None,
    wanted: Wanted,
    overrides: Overrides = NO_OVERRIDES,
) -> Recognition:
    """Find the chords, key and beats. ``scored`` and ``bass`` are what ``score`` returns."""
    fine = model.fine_edges and scored.unit == "frames"
    out = smooth(model.temporal, scored, wanted, fine=fine)
    finite, no_chord = _finite(frames) & _finite(scored), len(model.labels) - 1
    path = torch.where(finite[:, None] | (out.path < 0), out.path, no_chord)
    out = replace(out, path=path, bass=bass, tuning=frames.tuning, finite=finite)
    if not (wanted.key or wanted.beats):
        return out
    features = cleaned(frames)
    triads = heard_triads(model, features, scored)
    if wanted.key:
        keys = model.key_finder(triads, features, out.edges)
        has_chords = ((path >= 0) & (path != no_chord)).any(1)
        key_path = torch.where(has_chords[:, None] & (path >= 0), keys.path, -1)
        key = torch.where(has_chords, keys.key, -1)
        out = replace(out, key_scores=keys.scores, key_path=key_path, key=key)
    if wanted.beats:
        assert model.beat_tracker is not None
        beats = find_beats(model.beat_tracker, features, triads[0], overrides, wanted.on_host)
        out = replace(out, **beats._asdict(), features=frames, scored=scored)
    return out


def heard_triads(model: Recognizer, features: Frames, scored: Frames) -> list[Frames]:
    """Estimates of the triads' probabilities: the scorer's, and then that of chroma templates.

    ``features`` must be ``cleaned``. The scorer's estimate sums the labels of each triad. That sum
    depends on the vocabulary, unless the scorer is a classifier and every triad is a label. In the
    other cases only the templates are used, provided that the features are chroma.
    """
    matched = [model.triads.matched(features)] if is_chroma(features) else []
    by_template = isinstance(model.scorer, TemplateFit | TrebleBassTemplates | FittedScorer)
    if matched and (by_template or not model.triads.has_all):
        return matched
    for step in model.temporal:
        if getattr(step, "labels_taken", None):
            scored = _call_temporal(step, scored, Wanted(path=False, scores=True)).frames or scored
    return [model.triads.summed(scored), *matched]


def chords_for_beats(model: Recognizer, features: Frames, scored: Frames) -> Frames:
    """The chords that the beat tracker's ``listen`` takes beside the features."""
    return with_best_path(heard_triads(model, cleaned(features), scored)[0])


def _finite(frames: Frames) -> Tensor:
    """(batch,): whether each real frame's maximum is finite. Its other values may be log 0."""
    peaks = frames.values.detach().amax(2)
    real = valid_mask(moved(frames.lengths, peaks.device), peaks.shape[1])
    return (peaks.isfinite() | ~real).all(1)


def scorer_input(model: Recognizer, frames: Frames, segments: Boundaries | None = None) -> Frames:
    """The features at the scorer's own hop, or else pooled over the segments or the beats."""
    frames = cleaned(frames)
    if model.hop is not None:
        return frames if abs(frames.hop / model.hop - 1) < 0.02 else regrid(frames, model.hop)
    if segments is None and frames.unit == "frames" and hasattr(model.features, "find_beats"):
        segments = cast(FeatureStep, model.features).find_beats(frames)
    return frames if segments is None else pool(frames, segments)


def _in_dtype_of(scorer: nn.Module, values: Tensor) -> Tensor:
    """Our scorers take any dtype, but torch's own layers take only that of their parameters."""
    if isinstance(scorer, RebuiltModule):
        return values
    dtypes = {parameter.dtype for parameter in scorer.parameters()}
    if len(dtypes) == 1 and (dtype := dtypes.pop()).is_floating_point:
        return values.to(dtype)
    return values


def call_scorer(scorer: nn.Module, frames: Frames, wanted: Wanted) -> Scored:
    """Call the scorer. If a bass is wanted and the scorer gives none, the bass chroma is used."""
    values = frames.values
    inputs, notes = _in_dtype_of(scorer, values), frames.notes
    notes = None if notes is None else notes.to(inputs.dtype)
    result = call_step(scorer, inputs, lengths=frames.lengths, notes=notes, wanted=wanted)
    scored = result if isinstance(result, Scored) else Scored(result)
    if not wanted.bass:
        return Scored(scored.scores)
    if scored.bass is None and values.shape[2] != 24:
        raise UsageError(f"inversions need 24 values per frame, not {values.shape[2]}")
    return Scored(scored.scores, values[..., 12:] if scored.bass is None else scored.bass)


def score(
    model: Recognizer, frames: Frames, segments: Boundaries | None, wanted: Wanted
) -> tuple[Frames, Tensor | None]:
    """Log-scores with ``N`` last, and the evidence for each bass note if ``wanted.bass`` is set."""
    frames = scorer_input(model, frames, segments)
    scored = call_scorer(model.scorer, frames, wanted)
    values, bass = scored.scores, scored.bass
    check_floats(values, "the scorer's output", "batch", "time", "chords")
    silent = silent_frames(frames.values, frames.lengths, model.silence)
    if count := wanted.newest:
        time = frames.values.shape[1]
        frames = frames_between(frames, max(0, time - count), time)
        values, silent = values[:, -count:], silent[:, -count:]
        bass = None if bass is None else bass[:, -count:]
    states = len(model.labels)
    for step in reversed(model.temporal):
        states = getattr(step, "labels_taken", None) or states
    expected = (*frames.values.shape[:2], states)
    if values.shape[:2] != expected[:2] or values.shape[2] not in (states - 1, states):
        raise UsageError(
            f"the scorer must return shape {expected}, or one chord fewer to leave out N, "
            f"not {tuple(values.shape)}"
        )
    values = with_no_chord(widen(values), silent, has_column=values.shape[2] == states)
    if model.hop is None or segments is None:
        return replace(frames, values=values, bins_per_octave=None), bass
    return pooled_scores(frames.with_values(values), bass, segments)


def pooled_scores(
    scored: Frames, bass: Tensor | None, segments: Boundaries
) -> tuple[Frames, Tensor | None]:
    if bass is not None:
        bass = pool(scored.with_values(bass), segments).values
    # Averaging probabilities keeps a few silent frames from outvoting the rest.
    averaged = pool(scored.with_values(scored.values.softmax(2)), segments)
    return averaged.with_values(averaged.values.clamp_min(1e-20).log()), bass


def _call_temporal(step: nn.Module, frames: Frames, wanted: Wanted) -> Smoothed:
    result = call_step(step, frames, wanted=wanted)
    if isinstance(result, Frames):
        return Smoothed(result)
    if not isinstance(result, Smoothed):
        raise UsageError(f"a temporal step must return Frames or Smoothed, not {describe(result)}")
    if result.frames is None and (wanted.scores or result.path is None):
        raise UsageError(f"{type(step).__name__} returned no frames, though its scores are needed")
    return result


def smooth(
    steps: Sequence[nn.Module] | nn.ModuleList, frames: Frames, wanted: Wanted, fine: bool = False
) -> Recognition:
    """Run the temporal steps. ``fine`` places changes within frames, using any ``frames.notes``."""
    on_the_way = Wanted(path=False, scores=True, chord_probabilities=wanted.chord_probabilities)
    path = probabilities = None
    before, notes = frames, frames.notes
    for index, step in enumerate(steps):
        result = _call_temporal(step, frames, wanted if index == len(steps) - 1 else on_the_way)
        before, path = frames, result.path
        frames = frames if result.frames is None else result.frames
        if result.chord_probabilities is not None:
            probabilities = result.chord_probabilities
    # A step that picks the path is overconfident, so confidence comes from that step's input.
    evidence, path = (frames, best_path(frames)) if path is None else (before, path)
    scores = None
    if wanted.scores:
        scores = zero_padding(frames.values, frames.lengths).log_softmax(2).clamp_min(FLOOR)
    out = Recognition(scores, path, frames.lengths, frames.edges, probabilities)
    if wanted.confidence:
        out = with_confidence(out, zero_padding(evidence.values, frames.lengths).softmax(2))
    return replace(out, fine_edges=fine_edges(evidence, path, notes)) if fine else out
