"""From a batch's sound and chords to the place in the bar of each beat."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchchord.core.constants import ModuleWithConstants
from torchchord.core.frames import Frames
from torchchord.core.tensors import LOWEST, TINY, full_precision, moved, valid_mask
from torchchord.features.onsets import band_power
from torchchord.music.beats.hmm import best_beats, place_moves, places_of
from torchchord.music.beats.inputs import beat_inputs, harmonic_changes, has_chord
from torchchord.music.beats.network import (
    LONGEST,
    METRES,
    PERIODS,
    SHORTEST,
    Activations,
    BeatNetwork,
    period_class,
)
from torchchord.temporal.hmm.inference import viterbi

#: A floor on the beat logit, since a beat may have no audible onset.
_LEAST_BEAT = -3.0
#: A bonus on each beat's logit. A beat's probability is spread over several steps, so without the
#: bonus a path with half as many beats would often cost less.
_PER_BEAT = 2.5
#: The prior on the tempo: the mean and the standard deviation in octaves of Billboard's songs in
#: 4/4, and the prior's weight.
_USUAL_BPM, _OCTAVES, _TEMPO_PRIOR = 115.0, 0.4, 0.6
#: The shortest period, in steps, in a metre that the network has not learnt, such as 7/8.
_SHORTEST_EIGHTH = 8
#: The weights of the pulse's logit and the period's log-probability per second, and of the metre's
#: log-probability per beat.
_PULSE, _PERIOD, _METRE = 2.0, 3.0, 0.5
#: The bias is added to the pulse's logit, because that logit is low for real music without drums.
#: The sum is clamped to the bounds.
_PULSE_BIAS, _PULSE_BOUNDS = 1.0, (-6.0, 4.0)
#: What a change of tempo by a factor of e would cost, and the most that any change costs.
_PER_TEMPO, _NEW_TEMPO = 60.0, 50.0
#: The cost of starting to count, and of starting again after a rest.
_START, _RESTART = 8.0, 50.0
#: The weight of the song's mean in each step's metre and period. People keep to one way of
#: counting where another would fit a passage as well.
_WHOLE_SONG = 0.5
#: A tempo that the user gives has this relative leeway, and a hard limit at four times as much.
_LEEWAY = 0.04
#: The pulse's logit when the user gives an override. It outweighs beats that cannot be heard.
_INSISTED = 20.0
#: No beat starts in a song's last steps, because the end itself sounds like a change.
_LAST_STEPS = 6


def place_scores(heard: Activations, metres: Sequence[int]) -> Tensor:
    """(batch, steps, places): the log-score of each place in the bar, for a beat at each step."""
    kinds, places = (moved(row, heard.beat.device) for row in torch.tensor(places_of(metres)).T)
    signed = heard.downbeat[..., None] * torch.where(places == 0, 1, -1)
    scores = nn.functional.logsigmoid(signed)
    if len(metres) == 1:
        return scores
    metre = heard.metre - heard.metre.amax(2, keepdim=True)
    return scores + _METRE * metre.clamp_min(-4).index_select(2, kinds)


def places_on_beats(scores: Tensor, counts: Tensor, metres: Sequence[int]) -> Tensor:
    """(batch, beats) indices among ``places_of(metres)``, from known beats' ``place_scores``."""
    return viterbi(scores, moved(place_moves(metres), scores.device, scores.dtype), counts)


def period_scores(
    pulse: Tensor, fits: Tensor, periods: Tensor, shortest: int, hop: float
) -> Tensor:
    """(batch, steps, periods): the ``pulse`` and each period's log-``fits``, over the next beat."""
    size, count = pulse.shape[1], fits.shape[-1]
    sums = nn.functional.pad(_PULSE * hop * pulse, (1, shortest + count)).cumsum(1)
    spans = sums[:, shortest:].unfold(1, count, 1)[:, :size] - sums[:, :size, None]
    return spans.addcmul(fits, _PERIOD * hop * periods)


def _period_fits(heard: Activations, periods: Tensor) -> Tensor:
    """(batch, steps, periods): each period's log-probability, relative to the likeliest."""
    classes = torch.arange(PERIODS, device=periods.device)[:, None]
    between = (1 - (period_class(periods).clamp(0, PERIODS - 1) - classes).abs()).clamp_min(0)
    return (heard.period - heard.period.amax(2, keepdim=True)).clamp_min(-5) @ between


def _in_context(logs: Tensor, weights: Tensor) -> Tensor:
    """(batch, steps, classes) log-probabilities, drawn towards the whole song's mean."""
    mean = (logs.exp() * weights).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + TINY)
    return torch.lerp(logs, (mean + TINY).log(), _WHOLE_SONG)


def _tempo_scores(
    heard: Activations, hop: float, metres: Sequence[int], bpm: float | None
) -> tuple[int, Tensor, Tensor]:
    """The shortest period, all the periods, and their log-scores, which may vary by step."""
    is_learnt = set(metres) <= set(METRES)
    shortest, longest = SHORTEST if is_learnt else _SHORTEST_EIGHTH, LONGEST
    if bpm is not None:
        shortest, longest = (round(60 / bpm / hop * (1 + n * _LEEWAY)) for n in (-4, 4))
    periods = torch.arange(shortest, longest, device=heard.beat.device, dtype=heard.beat.dtype)
    tempi = 60 / ((periods + 0.5) * hop)
    if bpm is not None:
        return shortest, periods, -((tempi / bpm).log() / _LEEWAY).square()
    fits = _period_fits(heard, periods + 0.5)
    if not is_learnt:  # The network may hear twice the period, so the bar lines decide.
        return shortest, periods, fits.maximum(_period_fits(heard, 2 * periods + 1))
    prior = -((tempi / _USUAL_BPM).log2() / _OCTAVES).square() / 2
    return shortest, periods, fits + _TEMPO_PRIOR * prior


def beat_model(
    heard: Activations, steps: Frames, metres: Sequence[int], bpm: float | None, insist: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor, int, list[float]]:
    """The arguments of ``best_beats``, from the arguments of ``BeatTracker.forward``."""
    # A song with a NaN gets logits that are too low for any beat.
    heard = Activations(*(part.detach().nan_to_num(-100) for part in heard))
    beat, hop = heard.beat, steps.hop
    shortest, periods, fits = _tempo_scores(heard, hop, metres, bpm)
    pulse = (heard.pulse + _PULSE_BIAS).clamp(*_PULSE_BOUNDS)
    if insist:
        pulse = torch.where(has_chord(steps.values) | (heard.pulse > 0), _INSISTED, pulse)
    scores = place_scores(heard, metres) + (beat.clamp_min(_LEAST_BEAT) + _PER_BEAT)[..., None]
    may_start = valid_mask(steps.lengths - _LAST_STEPS, beat.shape[1])
    return (
        scores.masked_fill(~may_start[..., None], LOWEST),
        period_scores(pulse * steps.mask, fits, periods, shortest, hop),
        moved(place_moves(metres), beat.device, beat.dtype),
        _PER_TEMPO * (periods + 0.5).log(),
        shortest,
        [_NEW_TEMPO, _START, _RESTART],
    )


class BeatTracker(ModuleWithConstants):
    """A network's activations, decoded by an HMM. It starts untrained."""

    def __init__(self) -> None:
        super().__init__()
        self.network = BeatNetwork()

    @full_precision
    def listen(self, features: Frames, chords: Frames) -> tuple[Activations, Frames]:
        """Runs the network on fixed-hop features and chord probabilities. Also gives its inputs."""
        power = band_power(features)
        inputs = beat_inputs(power.values, harmonic_changes(features, chords, power.edges))
        heard = self.network(inputs, power.lengths)
        weights = (heard.pulse.sigmoid() * power.mask)[..., None]
        metre, period = (_in_context(part, weights) for part in (heard.metre, heard.period))
        return heard._replace(metre=metre, period=period), power.with_values(inputs)

    def forward(
        self,
        heard: Activations,
        steps: Frames,
        metres: Sequence[int] = METRES,
        bpm: float | None = None,
        insist: bool = False,
    ) -> Tensor:
        """(batch, steps): for each beat its index among ``places_of(metres)``, and -1 between.

        With ``insist``, there is a pulse wherever there is a chord.
        """
        return best_beats(*beat_model(heard, steps, metres, bpm, insist))
