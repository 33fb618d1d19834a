from .dncof import DNCOFCorrection, dncof_vector
from .filters import LowPass, Median
from .hmm.inference import (
    Posterior,
    Reestimate,
    baum_welch,
    forward_backward,
    log_partition,
    viterbi,
)
from .hmm.left_to_right import alignment_log_sum, best_alignment
from .hmm.model import HMM
from .hmm.transitions import (
    StayOrSwitch,
    circle_of_fifths_transitions,
    counted_transitions,
    key_profile_transitions,
    uniform_transitions,
)
from .merge import MergeChords
from .priors import ChordPrior, HistogramSmoother

__all__ = [
    "HMM",
    "ChordPrior",
    "DNCOFCorrection",
    "HistogramSmoother",
    "LowPass",
    "Median",
    "MergeChords",
    "Posterior",
    "Reestimate",
    "StayOrSwitch",
    "alignment_log_sum",
    "baum_welch",
    "best_alignment",
    "circle_of_fifths_transitions",
    "counted_transitions",
    "dncof_vector",
    "forward_backward",
    "key_profile_transitions",
    "log_partition",
    "uniform_transitions",
    "viterbi",
]
