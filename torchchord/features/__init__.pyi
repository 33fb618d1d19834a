from .beat_chroma import BeatChroma
from .beats import track_beats
from .cqt import CQTChroma
from .nnls import NNLSChroma
from .pooling import pool
from .reference import ReferenceChroma

__all__ = ['CQTChroma', 'NNLSChroma', 'ReferenceChroma', 'BeatChroma', 'pool', 'track_beats']
