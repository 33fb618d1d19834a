from .beats import track_beats
from .cqt import CQTChroma, ReferenceChroma
from .front_end import Lowered
from .nnls import BeatChroma, NNLSChroma, NoteChroma
from .pooling import pool
from .spectra import CQT, Notes, Values

__all__ = [
    "CQT",
    "BeatChroma",
    "CQTChroma",
    "Lowered",
    "NNLSChroma",
    "NoteChroma",
    "Notes",
    "ReferenceChroma",
    "Values",
    "pool",
    "track_beats",
]
