from .dncof import DNCOFCorrection
from .dncof import dncof_vector
from .em import ChordPrior
from .filters import LowPass
from .filters import Median
from .histogram import HistogramSmoother
from .hmm import HMM
from .inference import baum_welch
from .inference import forward_backward
from .inference import log_partition
from .inference import viterbi
from .transitions import StayOrSwitch
from .transitions import circle_of_fifths_transitions
from .transitions import counted_transitions
from .transitions import key_profile_transitions
from .transitions import uniform_transitions

__all__ = ['ChordPrior', 'DNCOFCorrection', 'HMM', 'HistogramSmoother', 'LowPass', 'Median', 'StayOrSwitch', 'baum_welch', 'circle_of_fifths_transitions', 'counted_transitions', 'dncof_vector', 'forward_backward', 'key_profile_transitions', 'log_partition', 'uniform_transitions', 'viterbi']
