from .beat_chroma import BeatChroma
from .beats import track_beats
from .cqt import CQTChroma
from .nnls import NNLSChroma
from .pooling import pool
from .reference import ReferenceChroma

__all__ = ["BeatChroma", "CQTChroma", "NNLSChroma", "ReferenceChroma", "pool", "track_beats"]
