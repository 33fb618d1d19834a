"""The hidden Markov model as a temporal step."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchchord.chords.vocabulary import vocabulary_labels
from torchchord.core.constants import ModuleWithConstants
from torchchord.core.errors import UsageError
from torchchord.core.frames import Frames, cleaned
from torchchord.core.public import public
from torchchord.core.tensors import register, widen
from torchchord.temporal.hmm.inference import baum_welch, log_marginals, viterbi
from torchchord.temporal.hmm.transitions import StayOrSwitch
from torchchord.temporal.hmm.triads import same_triads, triads_first
from torchchord.temporal.step import FLOOR, Decoder, as_log_probabilities, best_path


@public
class HMM(Decoder, ModuleWithConstants):
    """From log-likelihoods to log-marginals, with the Viterbi path from ``decode``.

    Args:
        transitions: (labels, labels) log-probabilities. None makes all changes equally likely,
            at a cost linear in the number of labels.
        duration: a chord's expected length in seconds, which sets the probability of staying.
            None keeps the diagonal of ``transitions``.
        evidence: how many frames' worth of evidence one second holds. Overlapping frames are not
            independent, so their log-likelihoods are scaled to this. None leaves them as they are.
        iterations: of Baum-Welch, which fits the transitions to each song first.
        prior_weight: counts that hold each row of those transitions to where it started.
        marginals: False passes the input on as the scores, and leaves only the path to the HMM.
            That suits a scorer that has weighed the frames around already: marginals would count
            them twice, and be nearly always certain.
        trainable: learn the transitions and the duration.
        vocabulary: the labels that are scored. If it is given, the path is first decided among
            their triads, so that ``D:min`` and ``D:min7`` do not take turns.
    """

    transitions: Tensor | None
    log_duration: Tensor | None
    #: This buffer exists only if the vocabulary has several chords on one triad.
    same_triads: Tensor

    def __init__(
        self,
        transitions: Tensor | None = None,
        *,
        duration: float | None = None,
        evidence: float | None = None,
        iterations: int = 0,
        prior_weight: float = 0.0,
        marginals: bool = True,
        trainable: bool = False,
        vocabulary: str | Iterable[str] | None = None,
    ) -> None:
        super().__init__()
        if transitions is None and (duration is None or iterations):
            raise UsageError("without transitions, an HMM needs a duration and has no iterations")
        if duration is not None and not duration > 0:
            raise UsageError(f"duration must be a positive number of seconds, not {duration}")
        self.evidence, self.iterations, self.prior_weight = evidence, iterations, prior_weight
        self.marginals = marginals
        if transitions is not None and trainable:
            # Weight decay would make NaN of log 0.
            register(self, "transitions", transitions.clamp_min(FLOOR), trainable)
        else:
            self.register_buffer("transitions", transitions)
        if duration is None:
            self.log_duration = None
        else:
            register(self, "log_duration", torch.tensor(math.log(duration)), trainable)
        if vocabulary is not None:
            same = same_triads(vocabulary_labels(vocabulary))
            if same.sum() > len(same):
                register(self, "same_triads", same)

    def log_transitions(self, frames: Frames) -> Tensor | StayOrSwitch:
        """The transitions from one of these frames to the next, before any Baum-Welch."""
        values, states = widen(frames.values), frames.values.shape[2]
        matrix = None if self.transitions is None else self.transitions.to(values.dtype)
        if matrix is not None and matrix.shape != (states, states):
            raise UsageError(f"the transitions are for {len(matrix)} labels, not {states}")
        if self.log_duration is None:
            assert matrix is not None
            return matrix.log_softmax(1)
        # A chord is redrawn at a steady rate, which holds for any hop.
        stay = -frames.hop * (-self.log_duration.to(values.dtype).clamp(-10, 10)).exp()
        leave = (-torch.expm1(stay)).log()
        if matrix is None:
            switch = leave - math.log(states)
            return StayOrSwitch(torch.logaddexp(stay, switch), switch)
        same = torch.eye(states, dtype=torch.bool, device=values.device)
        return torch.where(same, stay, leave + matrix.masked_fill(same, -math.inf).log_softmax(1))

    def _scores(self, frames: Frames) -> Frames:
        if frames.unit == "segments" or not self.marginals:
            return as_log_probabilities(frames)
        return self._marginals(frames, *self._model(frames))

    def decode(self, frames: Frames, *, scores: bool = True) -> tuple[Tensor, Frames | None]:
        frames = cleaned(frames)
        if frames.unit == "segments":
            return best_path(frames), self._scores(frames)
        values, transitions, initial = self._model(frames)

        def best(values: Tensor) -> Tensor:
            return viterbi(values, transitions, frames.lengths, initial=initial)

        if hasattr(self, "same_triads"):
            weight, heard = self._weight(frames), frames.values.detach()
            path = triads_first(lambda scores: best(weight * scores), heard, self.same_triads)
        else:
            path = best(values)
        if not scores:
            return path, None
        if not self.marginals:
            return path, frames
        return path, self._marginals(frames, values, transitions, initial)

    def _weight(self, frames: Frames) -> float:
        return 1 if self.evidence is None else self.evidence * frames.hop

    def _model(self, frames: Frames) -> tuple[Tensor, Tensor | StayOrSwitch, Tensor | None]:
        values = frames.values * self._weight(frames)
        transitions = self.log_transitions(frames)
        if not self.iterations:
            return values, transitions, None
        assert isinstance(transitions, Tensor)
        fitted = baum_welch(
            values,
            transitions,
            frames.lengths,
            iterations=self.iterations,
            prior_weight=self.prior_weight,
        )
        return values, fitted.transitions, fitted.initial

    @staticmethod
    def _marginals(
        frames: Frames, values: Tensor, transitions: Tensor | StayOrSwitch, initial: Tensor | None
    ) -> Frames:
        marginals = log_marginals(values, transitions, frames.lengths, initial)
        return frames.with_values(marginals.clamp_min(FLOOR))
